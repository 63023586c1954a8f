package topology

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/lazy"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

// arguments are the numbers of a generator, by parameter name.
type arguments map[string]int

type generator struct {
	required, optional []string
	example            string
	build              func(*draft, arguments) error
}

var generators = map[string]generator{
	"fattree":   {[]string{"k"}, []string{"hosts"}, "k=4", fatTree},
	"leafspine": {[]string{"spines", "leaves", "hosts"}, nil, "spines=2,leaves=4,hosts=8", leafSpine},
	"vl2":       {[]string{"da", "di", "t"}, nil, "da=4,di=4,t=2", vl2},
	"bcube":     {[]string{"n", "l"}, nil, "n=4,l=1", bcube},
	"dcell":     {[]string{"n", "l"}, nil, "n=4,l=1", dcell},
	"random":    {[]string{"switches", "links"}, []string{"seed"}, "switches=20,links=40", randomGraph},
}

var generatorShape = lazy.Regexp(`^[\w -]+:[^/]*=[^/]*$`)

// isGenerator also accepts a misspelt generator, for which "no such file" would be poor advice.
func isGenerator(source string) bool {
	name, _, _ := strings.Cut(source, ":")
	_, known := generators[strings.ToLower(name)]
	return known || generatorShape().MatchString(source)
}

func generate(source string) (*fabric.Fabric, error) {
	d := &draft{file: &userfile.File{Name: source}}
	name, list, _ := strings.Cut(strings.ToLower(source), ":")
	g, known := generators[name]
	if !known {
		names := slices.Sorted(maps.Keys(generators))
		return nil, d.file.Errorf(0, "there is no such file, and no generator %q: %s", name,
			wording.Suggest(name, slices.Values(names), "the generators are "+strings.Join(names, ", ")))
	}
	args, err := g.parse(list)
	if err != nil {
		return nil, d.file.Errorf(0, "%w, as in %s:%s", err, name, g.example)
	}
	if err := g.build(d, args); err != nil {
		return nil, d.file.Errorf(0, "%w", err)
	}
	d.addDefaultEndpoints()
	return d.finish()
}

func (g generator) parse(list string) (arguments, error) {
	args := arguments{}
	parameters := slices.Concat(g.required, g.optional)
	for _, item := range strings.FieldsFunc(list, func(r rune) bool { return r == ',' }) {
		key, text, _ := strings.Cut(item, "=")
		key = strings.TrimSpace(key)
		if !slices.Contains(parameters, key) {
			return nil, fmt.Errorf("there is no parameter %q: use %s", key, strings.Join(parameters, ", "))
		}
		if _, repeated := args[key]; repeated {
			return nil, fmt.Errorf("%s is given twice: give it once", key)
		}
		least := 1
		if key == "l" || key == "seed" || key == "links" {
			least = 0
		}
		n, err := strconv.Atoi(strings.TrimSpace(text))
		if err != nil || n < least {
			return nil, fmt.Errorf("%s is %q: give a whole number, %d or more", key, text, least)
		}
		args[key] = n
	}
	for _, key := range g.required {
		if _, given := args[key]; !given {
			return nil, fmt.Errorf("%s is missing: give it", key)
		}
	}
	return args, nil
}

// checkSize takes floats, so that a generator can multiply its arguments without overflow.
func checkSize(nodes, links float64) error {
	if nodes > maxNodes || links > maxLinks {
		return fmt.Errorf("that is over the limit of %d nodes and %d links, hosts and their cables included: choose smaller numbers",
			maxNodes, maxLinks)
	}
	return nil
}

// addNumbered adds the nodes prefix1 to prefixN.
func (d *draft) addNumbered(prefix string, role fabric.Role, count int) []fabric.NodeID {
	ids := make([]fabric.NodeID, count)
	for i := range ids {
		ids[i] = d.addNode(fabric.Node{Name: prefix + strconv.Itoa(i+1), Role: role}, 0)
	}
	return ids
}

// addRacks puts hosts on each of the switches. Called before any other cabling, it gives the
// hosts the lowest ports.
func (d *draft) addRacks(switches []fabric.NodeID, perSwitch int) {
	for i, host := range d.addNumbered("h", fabric.Host, len(switches)*perSwitch) {
		d.connect(host, switches[i/perSwitch])
	}
}

// connectAll cables every lower node to every upper one.
func (d *draft) connectAll(lower, upper []fabric.NodeID) {
	for _, a := range lower {
		for _, b := range upper {
			d.connect(a, b)
		}
	}
}
