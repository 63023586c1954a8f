package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"

	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
)

// Limits of one lab. Each node takes three processes and about 50 MiB.
const (
	maxNodes     = 250
	maxEndpoints = 1000
)

func needRoot() error {
	header, sets := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
	if err := unix.Capget(&header, &sets[0]); err != nil {
		return err
	}
	const needed = 1<<unix.CAP_SYS_ADMIN | 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW
	switch {
	case sets[0].Effective&needed == needed:
		return nil
	case os.Geteuid() != 0:
		return errors.New("a lab needs root, to create network namespaces: run the command with sudo")
	}
	return errors.New("a lab needs CAP_SYS_ADMIN, CAP_NET_ADMIN and CAP_NET_RAW: in a container, start that with --privileged")
}

// Possible reports what this machine lacks for running labs, and how to get it.
func Possible() error {
	if err := needRoot(); err != nil {
		return err
	}
	if _, err := exec.LookPath("ip"); err != nil {
		return errors.New("ip is not on PATH: run `apt-get install iproute2`")
	}
	if _, err := os.Stat("/dev/net/tun"); err != nil {
		return errors.New("there is no /dev/net/tun, which Open vSwitch's userspace datapath needs: run `modprobe tun`")
	}
	return ovsd.Installed()
}

func checkSize(f *fabric.Fabric) error {
	if len(f.Nodes) > maxNodes || len(f.Endpoints) > maxEndpoints {
		return fmt.Errorf("the fabric has %d nodes and %d endpoints, and a lab holds %d and %d: `tinyfib plan` takes larger ones",
			len(f.Nodes), len(f.Endpoints), maxNodes, maxEndpoints)
	}
	if routers := countRouters(f.Nodes); routers > maxRouters {
		return fmt.Errorf("the fabric has %d vxlan switches, and a lab holds %d", routers, maxRouters)
	}
	return nil
}
