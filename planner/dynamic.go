package planner

import (
	"fmt"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/topology"
)

func (a *applied) file() []byte { return topology.Format(a.withoutDynamic(a.Fabric)) }

// withoutDynamic returns a fabric that has a's endpoints, without those that the API has added.
func (a *applied) withoutDynamic(whole *fabric.Fabric) *fabric.Fabric {
	f := *whole
	f.Endpoints = nil
	for i, endpoint := range whole.Endpoints {
		if !a.dynamic[i] {
			f.Endpoints = append(f.Endpoints, endpoint)
		}
	}
	return &f
}

// keepDynamic appends to a new fabric the endpoints that the API has added to a, which may be nil, but for those
// whose names it lists itself.
func (a *applied) keepDynamic(f *fabric.Fabric, also []string) error {
	if a == nil || !slices.Contains(a.dynamic, true) && also == nil {
		return nil
	}
	listed, reader := map[string]bool{}, rpc.NewEndpointReader(f)
	for _, endpoint := range f.Endpoints {
		listed[endpoint.Name] = true
	}
	var err error
	for i := 0; i < len(a.dynamic) && err == nil; i++ {
		endpoint := &a.Fabric.Endpoints[i]
		if _, named := slices.BinarySearch(also, endpoint.Name); (a.dynamic[i] || named) && !listed[endpoint.Name] {
			var kept fabric.Endpoint
			kept, err = reader.Read(rpc.EncodeEndpoint(a.Fabric, endpoint))
			f.Endpoints = append(f.Endpoints, kept)
		}
	}
	if err == nil {
		err = f.Validate()
	}
	if err != nil {
		return fmt.Errorf("the file does not suit the endpoints that were added without it, which `tinyfib endpoint delete` removes: %w", err)
	}
	return nil
}

// adoptedFrom returns, in order, the names in a's file that the API had added before.
func (a *applied) adoptedFrom(before *applied) (names []string) {
	added := map[string]bool{}
	for i, dynamic := range before.dynamic {
		if dynamic {
			added[before.Fabric.Endpoints[i].Name] = true
		}
	}
	for i, dynamic := range a.dynamic {
		if name := a.Fabric.Endpoints[i].Name; !dynamic && added[name] {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}
