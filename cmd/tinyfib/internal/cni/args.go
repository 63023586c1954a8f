package cni

import (
	"cmp"
	"strings"

	"github.com/tinyfib/tinyfib/internal/base/lazy"
)

// runtimeArgs is what the plugin uses of CNI_ARGS.
type runtimeArgs struct {
	mac string
	// name is what people call the container, or empty. It is fit for an endpoint's name.
	name string
}

// maxShownName leaves room for a hash in the name of an endpoint.
const maxShownName = 100

var unfitForNames = lazy.Regexp(`[^A-Za-z0-9._-]+`)

// parseArgs ignores all else, as the variable is shared by the plugins of a chain.
func parseArgs(text string) runtimeArgs {
	values := map[string]string{}
	for pair := range strings.SplitSeq(text, ";") {
		key, value, _ := strings.Cut(pair, "=")
		values[key] = value
	}
	name := values["K8S_POD_NAME"]
	// podman has no namespaces, and repeats the name.
	if namespace := values["K8S_POD_NAMESPACE"]; name != "" && namespace != "" && namespace != name {
		name = namespace + "." + name
	}
	name = unfitForNames().ReplaceAllString(cmp.Or(name, values["NERDCTL_CNI_DHCP_HOSTNAME"]), "-")
	// A leading dash would make it an option of the commands that take it.
	name = strings.TrimLeft(name, "-.")
	return runtimeArgs{mac: values["MAC"], name: name[:min(len(name), maxShownName)]}
}
