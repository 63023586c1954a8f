package ovsdb

// FenceVLAN is the only VLAN that a port in use is a trunk for. It is reserved, and no hop sends it, so the
// NORMAL action neither takes a frame from the port nor floods one to it, while outputs by number are not
// affected. Unlike a flow, that outlasts a restart of Open vSwitch.
const FenceVLAN = "4095"

// Mark fences the interfaces in use, marks as ready those among them that have an endpoint's name, and takes
// both off all others. It goes by the rows of b, so an interface that has been replaced since, or has
// another iface-id by now, gets no mark.
func (m *Monitor) Mark(b *Bridge, inUse map[string]string) error {
	var operations []term
	for name, i := range b.Interfaces {
		endpoint, used := inUse[name]
		switch {
		case i.claimed && used:
			operations = append(operations, mutate("Interface", i.row, nil, unsetID(OwnerKey)), mutate("Port", i.port, nil, insertID(fencedKey, "true")))
		case i.claimed:
			operations = append(operations, mutate("Interface", i.row, nil, unsetID(OwnerKey)), mutate("Port", i.port, nil, clause("trunks", "delete", term(FenceVLAN)), unsetID(fencedKey)))
		case used && i.plain:
			plain := []term{clause("tag", "==", setOf()), clause("trunks", "==", setOf())}
			operations = append(operations, mutate("Port", i.port, plain, clause("trunks", "insert", term(FenceVLAN)), insertID(fencedKey, "true")))
		case !used && i.fenced && !i.Own:
			operations = append(operations, mutate("Port", i.port, nil, clause("trunks", "delete", term(FenceVLAN)), unsetID(fencedKey)))
		}
		if i.Ready == endpoint {
			continue
		}
		operations = append(operations, mutate("Interface", i.row, nil, unsetID(readyKey)))
		var sameID []term
		if i.ID != "" {
			sameID = []term{clause("external_ids", "includes", mapOf(IDKey, i.ID))}
		}
		if endpoint != "" {
			operations = append(operations, mutate("Interface", i.row, sameID, insertID(readyKey, endpoint)))
		}
	}
	_, err := m.transact(operations)
	return err
}
