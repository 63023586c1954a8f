package testenv

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"
)

// Browser is a page in headless Chromium. It speaks the DevTools protocol on a pipe, which opens no port and
// needs so little that a library would take longer to compile than the tests take to run.
type Browser struct {
	// Complaints has the page's exceptions and what it was refused, and Requests the URLs that it asked for.
	Complaints, Requests []string

	t                 testing.TB
	commands, answers *os.File
	reader            *bufio.Reader
	session           string
	sent              int
}

// StartBrowser returns a blank page, which lasts as long as the test and can reach nothing but loopback.
func StartBrowser(t testing.TB) *Browser {
	t.Helper()
	Slow(t)
	NeedPrograms(t, "chromium")
	home := ShortDir(t)
	cmd := exec.Command("chromium", "--headless", "--remote-debugging-pipe", "--user-data-dir="+home, "--window-size=1320,1200", "--no-first-run",
		"--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-crash-reporter",
		"--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox") // or it refuses to start
	}
	itsCommands, commands, err := os.Pipe()
	Check(t, err)
	answers, itsAnswers, err := os.Pipe()
	Check(t, err)
	cmd.Env, cmd.ExtraFiles = append(os.Environ(), "HOME="+home, "TMPDIR="+home), []*os.File{itsCommands, itsAnswers}
	// Its helpers inherit this pipe, so Wait returns only once they too have left its folder alone.
	cmd.Stderr, cmd.SysProcAttr, cmd.WaitDelay = new(strings.Builder), &syscall.SysProcAttr{Setpgid: true}, Timeout
	Check(t, errors.Join(cmd.Start(), itsCommands.Close(), itsAnswers.Close()))
	t.Cleanup(func() {
		Check(t, errors.Join(syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL), commands.Close(), answers.Close()))
		_ = cmd.Wait() // it was killed
	})
	b := &Browser{t: t, commands: commands, answers: answers, reader: bufio.NewReader(answers)}
	target := b.call("Target.createTarget", `{"url": "about:blank"}`).TargetID
	b.session = b.call("Target.attachToTarget", `{"targetId": %q, "flatten": true}`, target).SessionID
	for _, domain := range []string{"Runtime", "Log", "Network"} {
		b.call(domain+".enable", "{}")
	}
	return b
}

// reply has what is read of any result, and of any event.
type reply struct {
	TargetID, SessionID, ErrorText string
	Result                         struct{ Value string }
	ExceptionDetails               *struct{ Exception struct{ Description string } }
	Entry                          struct{ Text string }
	Request                        struct{ URL string }
}

func (b *Browser) call(method, params string, args ...any) reply {
	b.t.Helper()
	b.sent++
	_, err := fmt.Fprintf(b.commands, `{"id": %d, "sessionId": %q, "method": %q, "params": %s}`+"\x00", b.sent, b.session, method, fmt.Sprintf(params, args...))
	Check(b.t, errors.Join(err, b.answers.SetReadDeadline(time.Now().Add(2*Timeout))))
	for {
		var message struct {
			ID             int
			Method         string
			Result, Params reply
			Error          *struct{ Message string }
		}
		data, err := b.reader.ReadBytes(0)
		Check(b.t, err)
		Check(b.t, json.Unmarshal(data[:len(data)-1], &message))
		switch {
		case message.Method == "Runtime.exceptionThrown":
			b.Complaints = append(b.Complaints, message.Params.ExceptionDetails.Exception.Description)
		case message.Method == "Log.entryAdded":
			b.Complaints = append(b.Complaints, message.Params.Entry.Text)
		case message.Method == "Network.requestWillBeSent":
			b.Requests = append(b.Requests, message.Params.Request.URL)
		case message.Error != nil:
			message.Result.ErrorText = message.Error.Message
			return message.Result
		case message.ID == b.sent:
			return message.Result
		}
	}
}

// Open returns once a page has loaded.
func (b *Browser) Open(url string) {
	b.t.Helper()
	if failure := b.call("Page.navigate", `{"url": %q}`, url).ErrorText; failure != "" {
		b.t.Fatalf("%s: %s", url, failure)
	}
	b.Await(`location.href + " " + document.readyState`, url+" complete")
}

// Prefer sets the colour scheme: light or dark.
func (b *Browser) Prefer(scheme string) {
	b.call("Emulation.setEmulatedMedia", `{"features": [{"name": "prefers-color-scheme", "value": %q}]}`, scheme)
}

// Eval returns a JavaScript expression's value as text, or else why it has none. $ and $$ select elements.
func (b *Browser) Eval(expression string) string {
	b.t.Helper()
	wrapped, err := json.Marshal(`(($, $$) => String(` + expression + `))(s => document.querySelector(s), s => [...document.querySelectorAll(s)])`)
	Check(b.t, err)
	answer := b.call("Runtime.evaluate", `{"expression": %s}`, wrapped)
	if answer.ExceptionDetails != nil {
		return answer.ExceptionDetails.Exception.Description
	}
	return answer.ErrorText + answer.Result.Value
}

// Await waits until an expression's value has a text.
func (b *Browser) Await(expression, text string) {
	b.t.Helper()
	Eventually(b.t, func() error {
		if got := b.Eval(expression); !strings.Contains(got, text) {
			return fmt.Errorf("%s is %q, which lacks %q", expression, got, text)
		}
		return nil
	})
}

// Click moves the mouse to the middle of an element, and clicks whatever is on top there.
func (b *Browser) Click(selector string) {
	b.t.Helper()
	at := b.Eval(fmt.Sprintf(`(e => (e.scrollIntoView({block: "center"}), (r => '"x": ' + (r.x + r.width / 2) + ', "y": ' + (r.y + r.height / 2))(e.getBoundingClientRect())))($(%q))`, selector))
	if !strings.HasPrefix(at, `"x"`) {
		b.t.Fatalf("%s: %s", selector, at)
	}
	b.call("Input.dispatchMouseEvent", `{"type": "mouseMoved", %s}`, at)
	for _, kind := range []string{"mousePressed", "mouseReleased"} {
		b.call("Input.dispatchMouseEvent", `{"type": %q, "button": "left", "clickCount": 1, %s}`, kind, at)
	}
}
