package openflow

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

// Credentials are the paths of PEM files: the agent's key and certificate, and the authority that signed the switch's.
type Credentials struct{ Key, Cert, CA string }

// Target is where a switch is found.
type Target struct {
	passive, secure bool
	address         string
	credentials     Credentials
	listener        net.Listener
}

// ParseTarget reads tcp:HOST:PORT or ssl:HOST:PORT for a switch that listens, or ptcp:PORT[:IP] or pssl:PORT[:IP]
// for one that connects, as Open vSwitch's tools spell them. It checks the credentials, and opens no socket.
func ParseTarget(text string, credentials Credentials) (*Target, error) {
	method, rest, _ := strings.Cut(text, ":")
	t := &Target{passive: strings.HasPrefix(method, "p"), secure: strings.HasSuffix(method, "ssl"), credentials: credentials}
	host, port, err := net.SplitHostPort(rest)
	if t.passive {
		port, host, _ = strings.Cut(rest, ":")
		host = strings.Trim(host, "[]")
		err = nil
	}
	number, _ := strconv.ParseUint(port, 10, 32)
	validMethod := slices.Contains([]string{"tcp", "ssl", "ptcp", "pssl"}, method)
	validPort := number > 0 && number <= 65535
	validHost := host != ""
	if t.passive {
		validHost = host == "" || net.ParseIP(host) != nil
	}
	if err != nil || !validMethod || !validPort || !validHost {
		return nil, fmt.Errorf("%q is not the address of a switch: write tcp:HOST:PORT or ssl:HOST:PORT to connect, or ptcp:PORT[:IP] or pssl:PORT[:IP] to listen", text)
	}
	t.address = net.JoinHostPort(host, port)
	switch {
	case !t.secure && credentials != Credentials{}:
		return nil, fmt.Errorf("%s would not use the key and certificates: write %s, or leave them out", text, strings.Replace(text, "tcp", "ssl", 1))
	case t.secure && (credentials.Key == "" || credentials.Cert == "" || credentials.CA == ""):
		return nil, fmt.Errorf("%s needs --openflow-key, --openflow-cert and --openflow-ca", text)
	case t.secure:
		if _, err := credentials.config(); err != nil {
			return nil, err
		}
	}
	return t, nil
}

// Listen opens the socket of a target whose switch connects, until ctx ends. For any other it does nothing.
func (t *Target) Listen(ctx context.Context) (err error) {
	if !t.passive {
		return nil
	}
	t.listener, err = new(net.ListenConfig).Listen(ctx, "tcp", t.address)
	if err != nil {
		return fmt.Errorf("wait for the switch: %w", err)
	}
	context.AfterFunc(ctx, func() { _ = t.listener.Close() })
	return nil
}

// Connect makes a connection, or waits for the next one.
func (t *Target) Connect(ctx context.Context) (conn net.Conn, err error) {
	if t.passive {
		conn, err = t.listener.Accept()
	} else {
		conn, err = (&net.Dialer{Timeout: handshakeTimeout}).DialContext(ctx, "tcp", t.address)
	}
	if err != nil || !t.secure {
		return conn, err
	}
	// The files are read each time, so renewed certificates need no restart.
	config, err := t.credentials.config()
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	if t.passive {
		return tls.Server(conn, config), nil
	}
	return tls.Client(conn, config), nil
}

func (c Credentials) config() (*tls.Config, error) {
	var pems [3][]byte
	for i, path := range []string{c.Key, c.Cert, c.CA} {
		file, err := userfile.Read(path)
		if err != nil {
			return nil, err
		}
		pems[i] = []byte(file.Text)
	}
	own, err := tls.X509KeyPair(pems[1], pems[0])
	if err != nil {
		return nil, fmt.Errorf("%s and %s are not a certificate and its key in PEM form: %w", c.Cert, c.Key, err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pems[2]) {
		return nil, fmt.Errorf("%s holds no certificate in PEM form: give that of the authority which signed the switch's", c.CA)
	}
	return &tls.Config{
		MinVersion: tls.VersionTLS12, Certificates: []tls.Certificate{own}, ClientAuth: tls.RequireAnyClientCert,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &own, nil },
		// Switches' certificates seldom name their addresses, so as in Open vSwitch the chain alone is checked.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			options := x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}
			for _, cert := range state.PeerCertificates[1:] {
				options.Intermediates.AddCert(cert)
			}
			if _, err := state.PeerCertificates[0].Verify(options); err != nil {
				return fmt.Errorf("the switch's certificate does not pass against %s: %w", c.CA, err)
			}
			return nil
		},
	}, nil
}
