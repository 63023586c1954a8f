package testenv

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
)

// Get returns the status and the body of a path at unix:PATH or HOST:PORT.
func Get[Address ~string](t testing.TB, at Address, path string) (int, string) {
	t.Helper()
	network := "tcp"
	address, isSocket := strings.CutPrefix(string(at), "unix:")
	if isSocket {
		network = "unix"
	}
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, address)
	}}}
	response, err := client.Get("http://localhost" + path)
	Check(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	Check(t, err)
	return response.StatusCode, string(body)
}

// Samples are by series, as written, but without tinyfib's prefix: `links{state="up"}`.
type Samples map[string]float64

// Scrape reads metrics, and fails unless they follow Prometheus's conventions.
func Scrape[Address ~string](t testing.TB, at Address, path string) Samples {
	t.Helper()
	status, body := Get(t, at, path)
	problems, err := promlint.New(strings.NewReader(body)).Lint()
	if status != http.StatusOK || err != nil || len(problems) > 0 {
		t.Fatalf("%s gives status %d, %v, %v:\n%s", path, status, err, problems, body)
	}
	samples := Samples{}
	for line := range strings.Lines(body) {
		if sample, ours := strings.CutPrefix(strings.TrimSpace(line), "tinyfib_"); ours {
			space := strings.LastIndexByte(sample, ' ')
			samples[sample[:space]], err = strconv.ParseFloat(sample[space+1:], 64)
			Check(t, err)
		}
	}
	return samples
}

// Match reports a wanted sample that is missing or differs.
func (s Samples) Match(want Samples) error {
	for series, value := range want {
		if got, present := s[series]; !present || got != value {
			return fmt.Errorf("%s is %v (present: %t), want %v", series, got, present, value)
		}
	}
	return nil
}
