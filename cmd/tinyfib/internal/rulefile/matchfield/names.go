package matchfield

import (
	"strconv"
	"strings"
	"sync"

	"github.com/tinyfib/tinyfib/subtable"
)

// aliases has the other names of each field: those of Open vSwitch, of the NXM and OXM constants
// without their class, and of ClassBench-ng.
var aliases = map[string][]string{
	"in_port": {"in_port_oxm"}, "tunnel_id": {"tun_id"},
	"eth_src": {"dl_src"}, "eth_dst": {"dl_dst"}, "eth_type": {"dl_type"},
	"vlan_vid": {"dl_vlan"}, "vlan_pcp": {"dl_vlan_pcp", "dl_pcp"}, "vlan_tci1": {"dl_vlan1", "dl_vlan_pcp1"},
	"ip_dscp": {"nw_tos", "ip_tos"}, "ip_ecn": {"nw_ecn"}, "ip_proto": {"nw_proto"}, "ip_frag": {"nw_frag"}, "nw_ttl": {"ip_ttl"},
	"ipv4_src": {"nw_src", "ip_src"}, "ipv4_dst": {"nw_dst", "ip_dst"}, "ipv6_flabel": {"ipv6_label"},
	"tcp_src": {"tp_src"}, "tcp_dst": {"tp_dst"}, "icmpv4_type": {"icmp_type"}, "icmpv4_code": {"icmp_code"},
	"ipv6_nd_target": {"nd_target"}, "ipv6_nd_sll": {"nd_sll"}, "ipv6_nd_tll": {"nd_tll"},
	"nd_reserved": {"icmpv6_nd_reserved"}, "nd_options_type": {"icmpv6_nd_options_type"},
	"tun_src": {"tun_ipv4_src"}, "tun_dst": {"tun_ipv4_dst"},
	"tun_erspan_ver": {"erspan_ver"}, "tun_erspan_idx": {"erspan_idx"}, "tun_erspan_dir": {"erspan_dir"}, "tun_erspan_hwid": {"erspan_hwid"},
	"tun_gtpu_flags": {"gtpu_flags"}, "tun_gtpu_msgtype": {"gtpu_msgtype"},
	"nsh_spi": {"nsp"}, "nsh_si": {"nsi"}, "nsh_c1": {"nshc1"}, "nsh_c2": {"nshc2"}, "nsh_c3": {"nshc3"}, "nsh_c4": {"nshc4"},
}

var classes = []string{"nxm_of_", "nxm_nx_", "oxm_of_", "nxoxm_et_", "nxoxm_", "onfoxm_et_", "ericoxm_of_"}

// Part is a field, and the place of its lowest bit in a value that is written for several.
type Part struct {
	Field  subtable.Field
	Offset int
}

var byName = sync.OnceValue(index)

func index() map[string][]Part {
	names := map[string][]Part{"vlan_tci": {{VlanVID, 0}, {VlanPCP, 13}}}
	for f, info := range All {
		for _, name := range append([]string{info.Name}, aliases[info.Name]...) {
			names[name] = []Part{{Field: subtable.Field(f)}}
		}
	}
	// A wide register lies over several narrow ones, the first of them on top.
	first := int(names["reg0"][0].Field)
	for prefix, span := range map[string]int{"xreg": 2, "pkt_reg": 2, "xxreg": 4} {
		for n := range registers {
			name := prefix + strconv.Itoa(n/span)
			names[name] = append(names[name], Part{subtable.Field(first + n), 32 * (span - 1 - n%span)})
		}
	}
	return names
}

// Lookup returns what a name in lower case stands for: one field, several for vlan_tci and the wide
// registers, or none if the name is unknown. Readers must not change the result.
func Lookup(name string) []Part {
	for _, class := range classes {
		if rest, ok := strings.CutPrefix(name, class); ok {
			return byName()[rest]
		}
	}
	return byName()[name]
}
