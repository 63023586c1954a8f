package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/dataplane/linkwatch"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
)

// surveyStartTimeout is how long a survey waits for the node's loop. The planner waits longer, and so hears why it failed.
const surveyStartTimeout = 5 * time.Second

// interfaceUses says, by name, what a node does with its interfaces.
type interfaceUses struct {
	cables map[string]bool
	// private are those of guests and the agent's own. No survey touches them, so no guest can pose as a neighbour.
	private map[string]bool
	// planners are the node's, as its configuration lists them.
	planners string
}

// serveSurveys does one survey at a time for `tinyfib discover`, beside the node's loop. It calls describe in that loop.
func (p *plannerClient) serveSurveys(ctx context.Context, describe func() interfaceUses) {
	stop := func() {}
	for {
		select {
		case <-ctx.Done():
			stop()
			return
		case request := <-p.surveys:
			stop()
			wanted, cancel := context.WithCancel(ctx)
			stop = cancel
			go func() {
				interfaces, err := p.survey(wanted, request, describe)
				result := &api.SurveyResult{Id: request.GetId(), Interfaces: interfaces}
				if err != nil {
					result.Error = strings.ToValidUTF8(err.Error(), "?")
				}
				p.answer(wanted, &api.AgentMessage{Kind: &api.AgentMessage_Survey{Survey: result}})
			}()
		}
	}
}

func (p *plannerClient) survey(ctx context.Context, request *api.SurveyRequest, describe func() interfaceUses) ([]*api.SurveyedInterface, error) {
	starting, cancel := context.WithTimeout(ctx, surveyStartTimeout)
	defer cancel()
	var uses interfaceUses
	err := p.inLoop(starting, func() error {
		uses = describe()
		return nil
	})
	if err != nil {
		return nil, errors.New("the agent is busy installing rules, or waits for a frozen Open vSwitch")
	}
	interfaces, ports, err := chooseInterfaces(request.GetInterfaces(), uses)
	if err != nil {
		return nil, err
	}
	listening, cancel := context.WithTimeout(ctx, min(time.Duration(request.GetListenMs())*time.Millisecond, rpc.LongestSurvey))
	defer cancel()
	senders, err := linkwatch.Survey(listening, p.node, request.GetId(), ports)
	if err != nil {
		return nil, err
	}
	for i, port := range ports {
		interfaces[port.Name].Senders = senders[i]
	}
	return slices.Collect(maps.Values(interfaces)), nil
}

// chooseInterfaces returns the Ethernet interfaces that some patterns name, and those of them that have a carrier.
func chooseInterfaces(patterns []string, uses interfaceUses) (map[string]*api.SurveyedInterface, []linkwatch.SurveyPort, error) {
	isNamed := func(name string) bool {
		return slices.ContainsFunc(patterns, func(pattern string) bool {
			matches, _ := path.Match(pattern, name) // the planner has checked the pattern
			return matches
		})
	}
	links, err := portbind.ListLinks()
	if err != nil {
		return nil, nil, err
	}
	interfaces := map[string]*api.SurveyedInterface{}
	for name := range uses.cables {
		if isNamed(name) {
			interfaces[name] = &api.SurveyedInterface{Name: name, State: api.SurveyedInterface_STATE_MISSING}
		}
	}
	var ports []linkwatch.SurveyPort
	for name, link := range links {
		attrs := link.Attrs()
		canBeCable := attrs.EncapType == "ether" && len(attrs.HardwareAddr) == 6 && link.Type() != "vxlan" && fabric.ValidInterface(name)
		_, isInner := companionOf(name, innerName)
		isPrivate := uses.private[name] || isCompanion(name) || isInner
		if !isNamed(name) || !canBeCable || isPrivate {
			continue
		}
		var address string
		if addr := globalAddress(link); addr.IsValid() && !uses.cables[name] {
			address = addr.String()
		}
		if address != "" && !slices.Contains(patterns, name) && (hasDefaultRoute(link) || leadsToPlanner(name, uses.planners)) {
			interfaces[name] = &api.SurveyedInterface{Name: name, Address: address}
			continue
		}
		mac := fabric.MACFrom([6]byte(attrs.HardwareAddr))
		state := api.SurveyedInterface_STATE_NO_CARRIER
		if attrs.Flags&net.FlagUp == 0 {
			state = api.SurveyedInterface_STATE_DOWN
		}
		if portbind.IsUp(link) {
			state = api.SurveyedInterface_STATE_LISTENED
			ports = append(ports, linkwatch.SurveyPort{Name: name, Index: attrs.Index, MAC: mac, Probed: uses.cables[name]})
		}
		interfaces[name] = &api.SurveyedInterface{Name: name, State: state, Mac: uint64(mac), Address: address}
	}
	if len(interfaces) > rpc.MostSurveyed {
		return nil, nil, fmt.Errorf("%d of its interfaces are named, and the limit is %d", len(interfaces), rpc.MostSurveyed)
	}
	return interfaces, ports, nil
}

// describeForSurvey counts all that is on the bridge as private, but for the cables.
func (n *node) describeForSurvey() interfaceUses {
	uses := interfaceUses{cables: map[string]bool{}, private: map[string]bool{n.Bridge.Name: true, heldName: true}, planners: n.Planner}
	if bridge, err := n.ports.state(); err == nil {
		for name := range bridge.Interfaces {
			uses.private[name] = true
		}
	}
	for _, d := range n.newestDevices {
		uses.private[d.name], uses.private[d.port.name] = true, true
	}
	if n.newestPipeline == nil {
		return uses
	}
	for _, port := range n.newestPipeline.Ports {
		isCable := port.Link != 0
		uses.private[port.Interface] = !isCable
		if isCable {
			uses.cables[port.Interface] = true
		}
	}
	return uses
}
