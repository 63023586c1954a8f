package cni

import (
	"crypto/sha256"
	"fmt"
	"net"
	"regexp"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/frames"
)

// attachment is one interface of one container. Its endpoint is called SCOPE.CONTAINER.INTERFACE, which
// lets GC tell IPAM whose lease to release.
type attachment struct {
	prefix, containerID, ifName string
}

// scope tells this node's attachments to this network from all others. The 1 is the version of the names' form.
func (c *config) scope() string {
	return fmt.Sprintf("cni1-%.5x", sha256.Sum256([]byte(c.Node+" "+c.Name)))
}

const maxContainerID = 96

var validIfName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,15}$`)

func (a attachment) validate() error {
	if len(a.containerID) > maxContainerID {
		return fmt.Errorf("a container's id may have %d characters, and this has %d", maxContainerID, len(a.containerID))
	}
	if !validIfName.MatchString(a.ifName) {
		return fmt.Errorf("%q cannot name the interface: use letters, digits, dashes and underscores", a.ifName)
	}
	return nil
}

func (a attachment) endpointName() string { return a.prefix + "." + a.containerID + "." + a.ifName }

func parseAttachment(scope, endpoint string) (attachment, bool) {
	rest, ours := strings.CutPrefix(endpoint, scope+".")
	dot := strings.LastIndex(rest, ".")
	if !ours || dot < 1 {
		return attachment{}, false
	}
	return attachment{scope, rest[:dot], rest[dot+1:]}, true
}

func (a attachment) hash() [sha256.Size]byte { return sha256.Sum256([]byte(a.endpointName())) }

func (a attachment) hostInterface() string { return fmt.Sprintf("cni%.6x", a.hash()) }

// mac has 40 bits of hash, where the planner's default of 32 would collide among thousands of containers.
// No label begins with a set bit.
func (r *request) mac() net.HardwareAddr {
	if mac, err := fabric.ParseMAC(r.RuntimeConfig.MAC); err == nil {
		return frames.HardwareAddr(mac)
	}
	hash := r.hash()
	return append(net.HardwareAddr{0x9a}, hash[:5]...)
}
