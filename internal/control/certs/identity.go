// Package certs makes and checks the certificates of mutual TLS. One authority signs a certificate for each
// identity, which is a role and a name. A holder keeps its own in a folder, which may change while it is in use.
package certs

import (
	"crypto/x509"
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Role says what the holder of a certificate may do.
type Role string

// The roles. The name of an agent or a CNI plugin is that of its node.
const (
	Planner Role = "planner"
	Admin   Role = "admin"
	Viewer  Role = "viewer"
	Agent   Role = "agent"
	CNI     Role = "cni"
	// Signer certifies the hosts that join. See [Folder.UseSigner].
	Signer Role = "signer"
)

// OfNode reports whether the role is for one node.
func (r Role) OfNode() bool { return r == Agent || r == CNI }

// Identity is a certificate's subject: the role is its organisational unit, and the name its common name.
type Identity struct {
	Role Role   `json:"role"`
	Name string `json:"name"`
}

func (i Identity) String() string { return string(i.Role) + " " + i.Name }

// Validate reports an unknown role, or a name that no node could have.
func (i Identity) Validate() error {
	if !slices.Contains([]Role{Planner, Admin, Viewer, Agent, CNI, Signer}, i.Role) {
		return fmt.Errorf("there is no role %q: use planner, admin, viewer, agent, cni or signer", string(i.Role))
	}
	if !fabric.ValidName(i.Name) {
		return fmt.Errorf("%q cannot be a name: use up to 128 letters, digits, dots, dashes and underscores", i.Name)
	}
	return nil
}

// IdentityOf reads a subject. It does not check who signed it.
func IdentityOf(cert *x509.Certificate) (Identity, error) {
	if units := cert.Subject.OrganizationalUnit; len(units) == 1 {
		if identity := (Identity{Role: Role(units[0]), Name: cert.Subject.CommonName}); identity.Validate() == nil {
			return identity, nil
		}
	}
	return Identity{}, fmt.Errorf("the certificate of %q names no role of tinyfib: make one with `tinyfib certs issue`", cert.Subject.String())
}
