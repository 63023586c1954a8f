// Package portstack forwards by stacks of output ports in the VLAN ID, after JumpFlow (Guo and
// others). A switch reads the lowest bits of the VID as the code of a port, shifts them out, pops
// the tag if nothing is left, and sends the frame there. An untagged frame is looked up by flow: that
// switch is one of the flow's contact switches, and pushes the stack for the switches after it.
// Only contact switches hold an entry for the flow. See docs/portstack-placement.md.
package portstack
