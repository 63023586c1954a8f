package fabric

// JoinsSwitches reports whether both ends of a link are on switches.
func (f *Fabric) JoinsSwitches(link Link) bool {
	return f.Nodes[link.A.Node].Role == Switch && f.Nodes[link.B.Node].Role == Switch
}
