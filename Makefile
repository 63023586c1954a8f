# Each target installs what it lacks, and says so. Labs need root, so `demo`, `test` and `test-race` use sudo.
export PATH := $(CURDIR)/.tools/go/bin:$(CURDIR)/.tools/bin:$(PATH):/usr/local/go/bin:/usr/sbin:/sbin
export CGO_ENABLED := 0

AS_ROOT := $(CURDIR)/scripts/as-root.sh
SOURCE ?= fattree:k=4
DATAPATH ?= ebpf

.PHONY: build deb demo test test-short test-race test-vm lint generate clean

build:
	@scripts/setup.sh build
	env go build -o bin/tinyfib ./cmd/tinyfib

deb: build
	scripts/deb.sh bin/tinyfib bin

demo: build
	@scripts/setup.sh demo
	@"$(AS_ROOT)" scripts/demo.sh bin/tinyfib "$(SOURCE)" "$(DATAPATH)"

# Labs spend most of their time waiting, so even two cores have room for six. `make lint` runs go vet.
# ALL=1 runs each lab test under every scheme and datapath that it knows.
# The releases are built first, as root has neither the caller's Go caches nor git's trust in the checkout.
test:
	@scripts/setup.sh test
	@while read -r release; do scripts/release.sh program "$$release" >/dev/null || [ $$? = 3 ] || exit; done <scripts/releases.txt
	env TINYFIB_TEST_ALL=$(ALL) go test -count=1 -vet=off -timeout=30m -parallel=6 -exec "'$(AS_ROOT)'" ./...

# It installs nothing but Go. Without CI, a test that lacks root or a program is skipped.
test-short:
	@scripts/setup.sh build
	env CI= go test -short -vet=off ./...

test-race:
	@scripts/setup.sh test-race
	scripts/test-race.sh

# RUN and FOLDER name other tests than cmd/tinyfib's TestVM..., as for `go test -run`.
test-vm:
	@scripts/setup.sh test-vm
	scripts/test-vm.sh '$(value RUN)' '$(FOLDER)'

lint:
	@scripts/setup.sh lint
	scripts/lint.sh

generate:
	@scripts/setup.sh generate
	env go generate ./...

clean:
	rm -rf bin .tools
