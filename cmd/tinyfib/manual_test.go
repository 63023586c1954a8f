package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// manual returns the text of each page, by its path in the checkout.
func manual(t *testing.T) map[string]string {
	paths, err := filepath.Glob(filepath.Join(testenv.Root(), "docs", "*.md"))
	testenv.Check(t, err)
	pages := map[string]string{}
	for _, path := range append(paths, filepath.Join(testenv.Root(), "README.md")) {
		text, err := os.ReadFile(path)
		testenv.Check(t, err)
		pages[strings.TrimPrefix(path, testenv.Root()+"/")] = string(text)
	}
	return pages
}

var shownCommand = regexp.MustCompile(`(?m)^    (?:\$ )?((?:sudo |make |(?:bin/)?tinyfib |curl |ovs-|s?cp |sed |tcpdump |\w+=/).*)$`)

func commandsOf(page string) (commands []string) {
	for _, match := range shownCommand.FindAllStringSubmatch(strings.ReplaceAll(page, "\\\n", ""), -1) {
		command, _, _ := strings.Cut(match[1], " #")
		commands = append(commands, strings.Join(strings.Fields(command), " "))
	}
	return commands
}

// Each page gets a machine of its own, on which its commands run in order. testdata/manual/PAGE.sh makes what the page
// takes for granted, and checks the outcome. Benchmarks take too long, so only their usage is checked.
func TestTheManualsCommandsWork(t *testing.T) {
	t.Parallel()
	r := newRack(t)
	r.run(exec.Command("sh", "-ec", `cp -r testdata/manual "$1"; ln -s ../tinyfib "$1/bin"`, "sh", r.shared))
	scripts := map[string]string{}
	for path, text := range manual(t) {
		name := strings.TrimSuffix(filepath.Base(path), ".md")
		for _, command := range commandsOf(text) {
			// TestDeployPage follows those two pages.
			checkUsage(t, command)
			if !strings.Contains(command, "tinyfib bench ") && name != "deploy" && name != "cni" {
				scripts[name] += fmt.Sprintf("shown '%s'\n", strings.ReplaceAll(command, "'", `'\''`))
			}
		}
	}
	stages, err := filepath.Glob("testdata/manual/*.sh")
	testenv.Check(t, err)
	for _, stage := range stages {
		if name := strings.TrimSuffix(filepath.Base(stage), ".sh"); name != "stage" && scripts[name] == "" {
			t.Errorf("%s is for a page without commands", stage)
		}
	}
	for name, script := range scripts {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			own := rack{t, r.shared, map[string]machine{}}
			own.boot(name)
			own.on(name, ". /run/shared/manual/stage.sh\n"+script+"finish")
		})
	}
}

// Each part of a fabric file that a page shows is planned within the whole one that fabric-file.md begins with.
func TestTheManualsFabricFilesWork(t *testing.T) {
	pages, block := manual(t), regexp.MustCompile("(?s)```yaml\n(.*?)```")
	whole := block.FindStringSubmatch(pages["docs/fabric-file.md"])[1]
	for path, text := range pages {
		for _, part := range block.FindAllStringSubmatch(text, -1) {
			file, scheme := whole+part[1], "labels"
			switch key, _, _ := strings.Cut(part[1], ":"); key {
			case "scrape_configs":
				continue
			case "version":
				file = part[1]
			case "endpoints":
				file, _, _ = strings.Cut(whole, "endpoints:")
				file += part[1]
			case "networks":
				file = strings.ReplaceAll(file, " addresses:", " network: red, addresses:")
			case "waypoints":
				scheme = "portstack"
			}
			if _, err := tinyfib("plan", writeFabric(t, file), "--scheme", scheme); err != nil {
				t.Errorf("%s: %v", path, err)
			}
		}
	}
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	pages, link, heading, unspoken := manual(t), regexp.MustCompile(`\]\(([^):]*?)(#[^)]*)?\)`), regexp.MustCompile(`(?m)^#+ (.*)$`), regexp.MustCompile(`[^\w -]`)
	for path, text := range pages {
		for _, match := range link.FindAllStringSubmatch(text, -1) {
			target := path
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(path), match[1])
			}
			_, err := os.Stat(filepath.Join(testenv.Root(), target))
			isAnchor := func(h []string) bool {
				return "#"+strings.ReplaceAll(unspoken.ReplaceAllString(strings.ToLower(h[1]), ""), " ", "-") == match[2]
			}
			if err != nil || match[2] != "" && !slices.ContainsFunc(heading.FindAllStringSubmatch(pages[target], -1), isAnchor) {
				t.Errorf("%s links to %s%s, which is not there", path, match[1], match[2])
			}
		}
		if path != "README.md" && !strings.Contains(pages["README.md"], "("+path+")") {
			t.Errorf("the README does not list %s", path)
		}
	}
}
