package plan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

// Files names what [Plan.Write] writes; an empty name means none.
type Files struct {
	Dir    string
	Level0 bool
	Routes string
}

// Write adds the files to a batch, and commits it. Flow files of an earlier plan in the same folder are
// removed, so that no one loads them by mistake.
func (p *Plan) Write(ctx context.Context, batch *userfile.Batch, files Files) error {
	if files.Routes != "" {
		if err := batch.Add(files.Routes, func(w io.Writer) error { return p.writeRoutes(ctx, w) }); err != nil {
			return err
		}
	}
	if files.Dir == "" {
		return batch.Commit()
	}
	written := map[string]bool{}
	addFlows := func(folder, name string, rules []flow.Rule) error {
		path := filepath.Join(files.Dir, folder, name+".flows")
		written[path] = true
		return batch.Add(path, func(w io.Writer) error {
			for _, rule := range rules {
				for _, part := range rule.WithoutRanges() {
					fmt.Fprintln(w, part)
				}
			}
			return ctx.Err()
		})
	}
	hasEndpoints := map[fabric.NodeID]bool{}
	for _, endpoint := range p.Fabric.Endpoints {
		hasEndpoints[endpoint.Node] = true
	}
	for i, node := range p.Fabric.Nodes {
		id, counted := fabric.NodeID(i), 0
		if node.Role == fabric.Switch && node.HasAgent() {
			counted = p.Summary.Rules[id]
			if err := addFlows("switches", node.Name, p.Table(id)); err != nil {
				return err
			}
		}
		if files.Level0 && (node.Role == fabric.Host || hasEndpoints[id]) {
			if err := addFlows("hosts", node.Name, p.Pipeline(id, nil).Rules[counted:]); err != nil {
				return err
			}
		}
	}
	if err := batch.Add(filepath.Join(files.Dir, "links.csv"), p.writeLinks); err != nil {
		return err
	}
	asleep := filepath.Join(files.Dir, "asleep.csv")
	if p.Summary.Energy != nil {
		if err := batch.Add(asleep, p.writeAsleep); err != nil {
			return err
		}
	}
	if err := batch.Commit(); err != nil {
		return err
	}
	if p.Summary.Energy == nil {
		_ = os.Remove(asleep) // an earlier plan's, if there is one
	}
	return errors.Join(removeStale(filepath.Join(files.Dir, "switches"), written), removeStale(filepath.Join(files.Dir, "hosts"), written))
}

func removeStale(dir string, written map[string]bool) (err error) {
	entries, _ := os.ReadDir(dir) // there is no folder if nothing was ever written to it
	for _, entry := range entries {
		if path := filepath.Join(dir, entry.Name()); strings.HasSuffix(path, ".flows") && !written[path] {
			err = errors.Join(err, os.Remove(path))
		}
	}
	return err
}

// The CSV needs no quoting: names are made of letters, digits, dots, dashes and underscores.

func (p *Plan) writeLinks(w io.Writer) error {
	nodes := p.Fabric.Nodes
	fmt.Fprintln(w, "a,a_port,b,b_port")
	for _, link := range p.Fabric.Links {
		fmt.Fprintf(w, "%s,%d,%s,%d\n", nodes[link.A.Node].Name, link.A.Port, nodes[link.B.Node].Name, link.B.Port)
	}
	return nil
}

func (p *Plan) writeAsleep(w io.Writer) error {
	fmt.Fprintln(w, "from,from_port,to,to_port")
	for _, arc := range p.Summary.Energy.Asleep {
		fmt.Fprintf(w, "%s,%d,%s,%d\n", arc.From, arc.FromPort, arc.To, arc.ToPort)
	}
	return nil
}

func (p *Plan) writeRoutes(ctx context.Context, w io.Writer) error {
	nodes := p.Fabric.Nodes
	ipv4 := func(endpoint *fabric.Endpoint) string {
		if addr, ok := firstAddress(endpoint, false); ok {
			return addr.String()
		}
		return ""
	}
	fmt.Fprintln(w, "src,dst,src_ip,dst_ip,src_mac,dst_mac,vid,load,path")
	var path []string
	for route := range p.Routes() {
		path = path[:0]
		for _, node := range route.Switches {
			path = append(path, nodes[node].Name)
		}
		vid := ""
		if route.VID != 0 {
			vid = strconv.Itoa(int(route.VID))
		}
		_, err := fmt.Fprintf(w, "%s,%s,%s,%s,%s,%s,%s,%s,%s\n", nodes[route.Src].Name, nodes[route.Dst].Name, ipv4(route.From), ipv4(route.To),
			route.SrcMAC, route.DstMAC, vid, strconv.FormatFloat(route.Load, 'f', -1, 64), strings.Join(path, " "))
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}
