package cni

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net"
	"strings"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/lazy"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// attachment is one interface of one container. Its key is SCOPE.CONTAINER.INTERFACE, which lets GC tell IPAM whose
// lease to release. The key is its endpoint's iface_id if the runtime gives the container a name, and else its name.
type attachment struct {
	prefix, containerID, ifName string
}

// scope tells this node's attachments to this network from all others. The 1 is the version of the names' form.
func (c *config) scope() string {
	return fmt.Sprintf("cni1-%.5x", sha256.Sum256([]byte(c.Node+" "+c.Name)))
}

const maxContainerID = 96

var validIfName = lazy.Regexp(`^[A-Za-z0-9_-]{1,15}$`)

func (a attachment) validate() error {
	if len(a.containerID) > maxContainerID {
		return fmt.Errorf("a container's id may have %d characters, and this has %d", maxContainerID, len(a.containerID))
	}
	if !validIfName().MatchString(a.ifName) {
		return fmt.Errorf("%q cannot name the interface: use letters, digits, dashes and underscores", a.ifName)
	}
	return nil
}

func (a attachment) key() string { return a.prefix + "." + a.containerID + "." + a.ifName }

func keyOf(endpoint *api.Endpoint) string { return cmp.Or(endpoint.GetIfaceId(), endpoint.GetName()) }

// endpointName takes what people call the container, or "". Such names repeat, between hosts and in time.
func (a attachment) endpointName(shown string) string {
	if shown == "" {
		return a.key()
	}
	return fmt.Sprintf("%s.%.4x", shown, a.hash())
}

func parseAttachment(scope, key string) (attachment, bool) {
	rest, ours := strings.CutPrefix(key, scope+".")
	dot := strings.LastIndex(rest, ".")
	if !ours || dot < 1 {
		return attachment{}, false
	}
	return attachment{scope, rest[:dot], rest[dot+1:]}, true
}

func (a attachment) hash() [sha256.Size]byte { return sha256.Sum256([]byte(a.key())) }

func (a attachment) hostInterface() string { return fmt.Sprintf("cni%.6x", a.hash()) }

// defaultMAC has 40 bits of hash, where the planner's default of 32 would collide among thousands of containers.
// No label begins with a set bit.
func (a attachment) defaultMAC() net.HardwareAddr {
	hash := a.hash()
	return append(net.HardwareAddr{0x9a}, hash[:5]...)
}

// useMAC sets the container's, unless the text is empty.
func (r *request) useMAC(text string) error {
	if text == "" {
		return nil
	}
	mac, err := fabric.ParseMAC(text)
	if err != nil {
		return err
	}
	if mac.IsMulticast() || mac == 0 {
		return fmt.Errorf("the container cannot have the MAC %s: give it a unicast address", mac)
	}
	r.mac = frames.HardwareAddr(mac)
	return nil
}
