package main

import (
	"encoding/json"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestReleasedCommandsAndFlagsRemain(t *testing.T) {
	forEachRelease(t, func(t *testing.T, f fixtures) {
		observed := describeCommands(rootCommand())
		if f.recording {
			observed = flagsOfRelease(t, f.release)
		}
		testenv.Check(t, f.remain("flags.txt", observed))
	})
}

func flagsOfRelease(t *testing.T, release testenv.Release) []string {
	const lister = "cmd/tinyfib/release_flags_test.go"
	source, dir := release.Source(t), t.TempDir()
	overlay, flags := filepath.Join(dir, "overlay.json"), filepath.Join(dir, "flags")
	replacements := fmt.Sprintf(`{"Replace": {%q: %q}}`, filepath.Join(source, lister), filepath.Join(testenv.Root(), lister))
	testenv.Check(t, os.WriteFile(overlay, []byte(replacements), 0o644))
	cmd := exec.Command("go", "test", "-C", source, "-overlay", overlay, "-vet=off", "-count=1", "-run", "^TestWriteFlagsOfARelease$", "./cmd/tinyfib")
	cmd.Env = append(os.Environ(), flagsVariable+"="+flags)
	_, err := outputOf(cmd)
	testenv.Check(t, err)
	text, err := os.ReadFile(flags)
	testenv.Check(t, err)
	return strings.Split(string(text), "\n")
}

func TestReleasedProtobufRemains(t *testing.T) {
	forEachRelease(t, func(t *testing.T, f fixtures) {
		files := protoregistry.GlobalFiles
		if f.recording {
			files = protobufOfRelease(t, f.release)
		}
		var facts []string
		files.RangeFilesByPackage("tinyfib.v1", func(file protoreflect.FileDescriptor) bool {
			facts = slices.Concat(facts, describeServices(file.Services()), describeMessages(file.Messages()), describeEnums(file.Enums()))
			return true
		})
		testenv.Check(t, f.remain("protobuf.txt", facts))
	})
}

func protobufOfRelease(t *testing.T, release testenv.Release) *protoregistry.Files {
	cmd := exec.Command("sh", "-c", "protoc --include_imports --descriptor_set_out=/dev/stdout *.proto")
	cmd.Dir = filepath.Join(release.Source(t), "api")
	compiled, err := outputOf(cmd)
	testenv.Check(t, err)
	var set descriptorpb.FileDescriptorSet
	testenv.Check(t, proto.Unmarshal([]byte(compiled), &set))
	files, err := protodesc.NewFiles(&set)
	testenv.Check(t, err)
	return files
}

func describeServices(services protoreflect.ServiceDescriptors) (facts []string) {
	for i := range services.Len() {
		methods := services.Get(i).Methods()
		for j := range methods.Len() {
			m := methods.Get(j)
			facts = append(facts, fmt.Sprintf("%s(%s, stream=%t) returns (%s, stream=%t)",
				m.FullName(), m.Input().Name(), m.IsStreamingClient(), m.Output().Name(), m.IsStreamingServer()))
		}
	}
	return facts
}

func describeMessages(messages protoreflect.MessageDescriptors) (facts []string) {
	for i := range messages.Len() {
		message := messages.Get(i)
		for j := range message.Fields().Len() {
			field := message.Fields().Get(j)
			kind := field.Kind().String()
			if field.Message() != nil {
				kind = string(field.Message().Name())
			}
			fact := fmt.Sprintf("%s = %d, %s %s, JSON %s", field.FullName(), field.Number(), field.Cardinality(), kind, field.JSONName())
			if oneof := field.ContainingOneof(); oneof != nil {
				fact += ", in " + string(oneof.Name())
			}
			facts = append(facts, fact)
		}
		facts = slices.Concat(facts, describeMessages(message.Messages()), describeEnums(message.Enums()))
	}
	return facts
}

func describeEnums(enums protoreflect.EnumDescriptors) (facts []string) {
	for i := range enums.Len() {
		values := enums.Get(i).Values()
		for j := range values.Len() {
			facts = append(facts, fmt.Sprintf("%s = %d", values.Get(j).FullName(), values.Get(j).Number()))
		}
	}
	return facts
}

// describeJSON lists the path of each key in a document, with the kind of its value.
func describeJSON(document string) ([]string, error) {
	var value any
	if err := json.Unmarshal([]byte(document), &value); err != nil {
		return nil, fmt.Errorf("%w: %.300s", err, document)
	}
	return describeValue("", value), nil
}

func describeValue(path string, value any) (facts []string) {
	switch value := value.(type) {
	case map[string]any:
		for key, inner := range value {
			// Which reasons for drops there are depends on what guests happen to send.
			if strings.HasSuffix(path, ".dropped") {
				key = "REASON"
			}
			facts = append(facts, describeValue(path+"."+key, inner)...)
		}
		return facts
	case []any:
		for _, inner := range value {
			facts = append(facts, describeValue(path+"[]", inner)...)
		}
		return append(facts, path+" array")
	case float64:
		return []string{path + " number"}
	case nil:
		return []string{path + " null"}
	}
	return []string{fmt.Sprintf("%s %T", path, value)}
}

// describeOutput is [describeJSON] of what a command prints. One that cannot do its job whole prints an object too.
func describeOutput(label string, cmd *exec.Cmd) ([]string, error) {
	out, err := outputOf(cmd)
	if err != nil && cmd.ProcessState.ExitCode() != exitIncomplete {
		return nil, err
	}
	facts, err := describeJSON(out)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", label, err)
	}
	return prefixed(label, facts), nil
}

func TestReleasedJSONRemains(t *testing.T) {
	inputs := map[string]string{
		"fabric.yaml": releasedFabric,
		"day.yaml":    releasedCabling + `schedule: [{name: night, start: "22:00", scale: 0.1}, {name: day, start: "07:00"}]`,
		"table.csv":   "src,dst,port\na,b,1\na,c,1\nb,c,2\n",
		"flows.txt":   "priority=5,ip,nw_dst=10.0.0.0,actions=output:1\npriority=5,ip,nw_dst=10.0.0.1,actions=output:1\npriority=4,dl_dst=02:00:00:00:00:01,actions=drop\n",
	}
	commands := []string{
		"plan fabric.yaml",
		"plan fattree:k=4 --table-size 4",
		"plan fattree:k=4 --scheme auto --table-size 12",
		"plan fabric.yaml --scheme wildcard --capacity 100",
		"plan fabric.yaml --scheme portstack",
		"plan day.yaml --energy --survive --capacity 100",
		"plan day.yaml --energy --scheme wildcard --capacity 0.5",
		"compare fabric.yaml",
		"compare fattree:k=4 --table-size 2",
		"trace fabric.yaml a b",
		"trace fabric.yaml a c --scheme portstack",
		"trace fabric.yaml x y --protocol tcp --dst-port 80",
		"trace fabric.yaml x y --protocol udp",
		"simulate fattree:k=4 --rate 20 --slots 20 --table-size 10",
		"simulate fattree:k=4 --rate 5 --slots 20 --table-size 10 --members 4",
		"compress table.csv",
		"compress flows.txt",
		"split flows.txt",
		"certs list",
		"status --planner unix:nowhere",
		"bench labels leafspine:spines=2,leaves=2,hosts=1",
		"bench scale fattree:k=4",
		"bench wildcard fattree:k=4",
		"bench compress --tables 1 --time-limit 0 --rules 0",
	}
	forEachRelease(t, func(t *testing.T, f fixtures) {
		dir := t.TempDir()
		for name, text := range inputs {
			testenv.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
		}
		f.observed.must(t, "certs", "init", "--ca", filepath.Join(dir, "ca"))
		var facts []string
		for _, line := range commands {
			cmd := f.observed.command(append(strings.Fields(line), "--json")...)
			cmd.Dir = dir
			keys, err := describeOutput(line, cmd)
			testenv.Check(t, err)
			facts = append(facts, keys...)
		}
		testenv.Check(t, f.remain("json.txt", facts))
	})
}

// Some keys show only in a long benchmark or after a rare fault. So the keys of each struct that the release could
// print must still be together in some struct, whatever that is now called.
func TestReleasedJSONTagsRemain(t *testing.T) {
	forEachRelease(t, func(t *testing.T, f fixtures) {
		root := testenv.Root()
		if f.recording {
			root = f.release.Source(t)
		}
		structs := keysOfStructs(t, root)
		for _, released := range f.recorded("json-tags.txt", structs) {
			keys := strings.Fields(released)
			if !slices.ContainsFunc(structs, func(now string) bool { return len(without(keys, strings.Fields(now))) == 0 }) {
				t.Errorf("no struct has all these JSON keys of release %s: %s", f.release, released)
			}
		}
	})
}

// keysOfStructs returns the JSON keys of each struct, joined by spaces. It leaves out what is only stored or sent, as
// other tests cover that.
func keysOfStructs(t *testing.T, root string) (structs []string) {
	neverPrinted := []string{"agent", "api", "cni", "level0", "ovsdb", "perflow", "planner"}
	for _, name := range testenv.Sources(t, root) {
		if slices.Contains(neverPrinted, filepath.Base(filepath.Dir(name))) {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(root, name), nil, parser.SkipObjectResolution)
		testenv.Check(t, err)
		for node := range ast.Preorder(file) {
			if structure, ok := node.(*ast.StructType); ok {
				structs = append(structs, strings.Join(keysOf(structure), " "))
			}
		}
	}
	return without(structs, []string{""})
}

func keysOf(structure *ast.StructType) (keys []string) {
	for _, field := range structure.Fields.List {
		if field.Tag != nil {
			key, _, _ := strings.Cut(reflect.StructTag(strings.Trim(field.Tag.Value, "`")).Get("json"), ",")
			keys = append(keys, key)
		}
	}
	return without(keys, []string{"", "-"})
}
