package topology

import (
	"strings"

	"go.yaml.in/yaml/v3"
)

// Omission is something that a file leaves unsaid, as one does that has been cut short. It is the key of a section
// that is missing or has no value, [OmittedEnd], or [OmittedOfLastEndpoint] of a key.
type Omission string

// The sections that a file may do without.
const (
	OmittedLinks     Omission = "links"
	OmittedNetworks  Omission = "networks"
	OmittedEndpoints Omission = "endpoints"
	OmittedDemands   Omission = "demands"
	OmittedWaypoints Omission = "waypoints"
	OmittedSchedule  Omission = "schedule"
)

// OmittedEnd is that of a file whose last key has no value, or that stops in the middle of a line.
const OmittedEnd Omission = "end"

// OmittedOfLastEndpoint is that of a file which ends in an endpoint without braces, and without that key.
func OmittedOfLastEndpoint(key string) Omission { return Omission("endpoint." + key) }

// omissions is for a file that has been read without a fault.
func (r *fabricReader) omissions(top yamlFields) (omitted []Omission) {
	for _, section := range []Omission{OmittedLinks, OmittedNetworks, OmittedEndpoints, OmittedDemands, OmittedWaypoints, OmittedSchedule} {
		if isNull(top[string(section)]) {
			omitted = append(omitted, section)
		}
	}
	// A closing bracket shows that what it closes is whole.
	last, endpoints := r.root, top["endpoints"]
	for len(last.Content) > 0 && last.Style&yaml.FlowStyle == 0 {
		entry := last.Content[len(last.Content)-1]
		if last == endpoints && entry.Style&yaml.FlowStyle == 0 {
			omitted = append(omitted, r.missingKeys(entry)...)
		}
		last = entry
	}
	isPlain := last.Kind == yaml.ScalarNode && last.Style == 0
	// The rest of a plain value may have been lost, unless something follows it.
	if isPlain && strings.HasSuffix(r.file.Text, last.Value) {
		omitted = append(omitted, OmittedEnd)
	}
	return omitted
}

func (r *fabricReader) missingKeys(endpoint *yaml.Node) (omitted []Omission) {
	fields := r.fields(endpoint, "an endpoint")
	for _, key := range endpointKeys {
		if isNull(fields[key]) {
			omitted = append(omitted, OmittedOfLastEndpoint(key))
		}
	}
	return omitted
}
