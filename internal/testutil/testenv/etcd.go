package testenv

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"syscall"
	"testing"
)

// FreeAddress returns a port on loopback that stays the test's own. It is bound but not listened on, which keeps
// the kernel from giving it to others, and lets a server with SO_REUSEADDR, as Go's are, take it again and again.
func FreeAddress(t testing.TB) string {
	t.Helper()
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	Check(t, err)
	t.Cleanup(func() { Check(t, syscall.Close(fd)) })
	Check(t, syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1))
	Check(t, syscall.Bind(fd, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	bound, err := syscall.Getsockname(fd)
	Check(t, err)
	return net.JoinHostPort("127.0.0.1", strconv.Itoa(bound.(*syscall.SockaddrInet4).Port))
}

// Etcd is an etcd server of a test's own, on loopback.
type Etcd struct {
	URL string

	t            testing.TB
	dir, address string
	args         []string
	cmd          *exec.Cmd
}

// StartEtcd starts a server that lasts as long as the test. The scheme is http or https.
func StartEtcd(t testing.TB, scheme string, flags ...string) *Etcd {
	t.Helper()
	NeedPrograms(t, "etcd")
	e := &Etcd{t: t, dir: ShortDir(t), address: FreeAddress(t)}
	e.URL = scheme + "://" + e.address
	peer := "http://" + FreeAddress(t)
	e.args = append([]string{
		"--data-dir", filepath.Join(e.dir, "data"), "--listen-client-urls", e.URL, "--advertise-client-urls", e.URL,
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default=" + peer,
		"--heartbeat-interval", "20", "--election-timeout", "200",
	}, flags...)
	t.Cleanup(func() {
		e.Kill()
		if log, _ := os.ReadFile(filepath.Join(e.dir, "log")); t.Failed() {
			t.Logf("etcd ended with:\n%s", log[max(0, len(log)-2000):])
		}
	})
	e.Start()
	return e
}

// Start starts the server after [Etcd.Kill], with the data that it had.
func (e *Etcd) Start() {
	e.t.Helper()
	log, err := os.Create(filepath.Join(e.dir, "log"))
	Check(e.t, err)
	defer log.Close()
	cmd := exec.Command("etcd", e.args...)
	cmd.Env = []string{"ETCD_UNSUPPORTED_ARCH=" + runtime.GOARCH} // and none of the user's settings
	cmd.Stderr = log
	Check(e.t, cmd.Start())
	e.cmd = cmd
	Eventually(e.t, func() error {
		conn, err := net.Dial("tcp", e.address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

// Kill is kill -9.
func (e *Etcd) Kill() {
	if e.cmd != nil {
		_, _ = e.cmd.Process.Kill(), e.cmd.Wait() // it fails, as it was killed
		e.cmd = nil
	}
}
