package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/agent"
)

// datapathID is hexadecimal, as switches print it, with or without 0x or colons.
type datapathID uint64

func (d *datapathID) Type() string { return "hex" }

func (d *datapathID) String() string { return fmt.Sprintf("%x", uint64(*d)) }

func (d *datapathID) Set(text string) error {
	id, err := strconv.ParseUint(strings.ReplaceAll(strings.TrimPrefix(text, "0x"), ":", ""), 16, 64)
	if err != nil || id == 0 {
		return errors.New("write up to 16 hexadecimal digits that are not all 0, as in 00002a6f1c0b7e41")
	}
	*d = datapathID(id)
	return nil
}

func registerRemote(cmd *cobra.Command, remote *agent.RemoteSwitch) {
	flags := cmd.Flags()
	flags.StringVar(&remote.Target, "openflow", "", "program a remote OpenFlow 1.3 switch: tcp:HOST:PORT or ssl:HOST:PORT to connect, ptcp:PORT[:IP] or pssl:PORT[:IP] to listen")
	flags.StringVar(&remote.Key, "openflow-key", "", "ssl and pssl: the agent's private key, as a PEM file")
	flags.StringVar(&remote.Cert, "openflow-cert", "", "ssl and pssl: the certificate that the agent shows the switch")
	flags.StringVar(&remote.CA, "openflow-ca", "", "ssl and pssl: the certificate of the authority that signed the switch's")
	flags.Var((*datapathID)(&remote.DatapathID), "openflow-dpid", "accept only the switch with this datapath id")
	flags.BoolVar(&remote.NoBundles, "openflow-no-bundles", false, "change flows one by one, in a safe order, even if the switch has bundles")
	cmd.Example += "\n  tinyfib agent --node leaf1 --planner 192.0.2.1:6670 --openflow tcp:192.0.2.11:6653"
	for _, local := range []string{"datapath", "bridge", "ovs-rundir", "ovs-userspace", "pin-dir", "state-dir"} {
		cmd.MarkFlagsMutuallyExclusive("openflow", local)
	}
}
