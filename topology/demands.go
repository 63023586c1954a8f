package topology

import (
	"errors"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

// LoadDemands reads demands for a valid fabric, which it does not change. The file is CSV with the
// header src,dst,load, a REPETITA demand file, or an SNDlib or fabric file. A name may be a host,
// an endpoint or a switch with one host, also as the fabric's source spelt it. Repeated pairs are
// added. The result is never empty, since no demands would stand for all pairs.
func LoadDemands(path string, f *fabric.Fabric) ([]fabric.Demand, []string, error) {
	file, err := userfile.Read(path)
	if err != nil {
		return nil, nil, err
	}
	demands, err := parseDemands(file, f)
	if err != nil {
		return nil, nil, err
	}
	return demands, file.Warnings, nil
}

func parseDemands(file *userfile.File, f *fabric.Fabric) ([]fabric.Demand, error) {
	traffic, err := readTraffic(file, f)
	if err != nil {
		return nil, err
	}
	if len(traffic) == 0 {
		return nil, file.Errorf(0, "the file lists no demands: add some, or use --demands all for all pairs")
	}
	d := &draft{Fabric: *f, file: file}
	d.Demands, d.lines[fabric.PartDemand], err = resolveDemands(file, f, traffic)
	if err != nil {
		return nil, err
	}
	return d.Demands, d.validate()
}

func readTraffic(file *userfile.File, f *fabric.Fabric) ([]namedDemand, error) {
	// Warnings about a network in the file are beside the point when only its demands are used.
	quiet := &userfile.File{Name: file.Name, Text: file.Text}
	var (
		s   *sketch
		err error
	)
	switch syntaxOf(file.Text) {
	case unknownSyntax:
		if skipComments(file.Text) == "" {
			return nil, nil
		}
		return readDemandTable(file)
	case repetitaDemandsSyntax:
		return readRepetitaDemands(file, f)
	case yamlSyntax:
		// A note such as "Name: peak hour" above a table looks like YAML.
		if _, err := quiet.Table(demandColumns...); !errors.Is(err, userfile.ErrNoHeader) {
			return readDemandTable(file)
		}
		doc, err := parseYAML(file)
		if err != nil || isContainerlab(doc) {
			return nil, err
		}
		r := &fabricReader{yamlDoc: doc}
		traffic := r.readDemands(r.sections()["demands"])
		return traffic, r.err
	case xmlSyntax:
		s, err = readXMLNetwork(quiet)
	case sndlibSyntax:
		s, err = readSNDlibNative(quiet)
	default:
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	return s.traffic, nil
}

// The columns of a demand table.
const (
	srcColumn = iota
	dstColumn
	loadColumn
)

var demandColumns = []userfile.Column{
	srcColumn: {Names: []string{"src", "source", "from", "origin", "ingress", "srchost", "sourcehost", "srcnode", "sourcenode"}},
	dstColumn: {Names: []string{"dst", "dest", "destination", "target", "to", "egress", "dsthost", "destinationhost", "dstnode", "destinationnode", "targetnode"}},
	loadColumn: {
		Names:    []string{"load", "demand", "demandvalue", "traffic", "volume", "rate", "bandwidth", "bw", "value", "amount", "weight", "mbps", "gbps"},
		Optional: true,
	},
}

func readDemandTable(file *userfile.File) ([]namedDemand, error) {
	table, err := file.Table(demandColumns...)
	if err != nil {
		return nil, err
	}
	if len(table.Unused) > 0 {
		file.Warnf(0, "left out the columns that are not src, dst or load: %s", wording.SomeOf(table.Unused))
	}
	if !table.Has(loadColumn) {
		file.Warnf(0, "there is no load column, so each row is a load of 1")
	}
	traffic := make([]namedDemand, len(table.Rows))
	for i, row := range table.Rows {
		load := 1.0
		if table.Has(loadColumn) {
			load, err = table.Number(row, loadColumn)
			if err != nil {
				return nil, err
			}
		}
		traffic[i] = namedDemand{src: row.Cells[srcColumn], dst: row.Cells[dstColumn], load: load, line: row.Line}
		if load < 0 {
			return nil, file.Errorf(row.Line, "load %g is negative: give 0 or more", load)
		}
	}
	return traffic, nil
}
