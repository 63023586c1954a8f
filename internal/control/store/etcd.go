package store

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// The defaults of an [EtcdConfig].
const (
	DefaultPrefix = "/tinyfib"
	DefaultLease  = 5 * time.Second
)

const (
	// attemptTimeout bounds one request, after which the next may reach another member of the cluster.
	attemptTimeout = 5 * time.Second
	// retryTimeout outlasts an election within etcd.
	retryTimeout = 10 * time.Second
	retryPause   = 100 * time.Millisecond
)

// EtcdConfig says where the state is in an etcd cluster.
type EtcdConfig struct {
	// Endpoints are URLs, all http or all https.
	Endpoints []string
	// Prefix sets one fabric's keys apart.
	Prefix string
	// CA, Cert and Key are PEM files, for https.
	CA, Cert, Key string
	// Lease is how long after a leader's last sign of life another may take over.
	Lease time.Duration
	// KeepHistory leaves it to others to compact etcd's history, which all its users share.
	KeepHistory bool
}

// Validate reports a setting that cannot work.
func (c EtcdConfig) Validate() error {
	_, err := c.tls()
	if c.Lease != 0 && (c.Lease < 2*time.Second || c.Lease > time.Minute || c.Lease%time.Second != 0) {
		return errors.New("--lease must be whole seconds, from 2s to 60s")
	}
	return err
}

// tls returns nil for endpoints without TLS.
func (c EtcdConfig) tls() (*tls.Config, error) {
	secure := 0
	for _, endpoint := range c.Endpoints {
		at, err := url.Parse(endpoint)
		isHTTP := err == nil && (at.Scheme == "http" || at.Scheme == "https")
		if !isHTTP || at.Port() == "" || at.Path != "" || at.User != nil {
			return nil, fmt.Errorf("%q is no address of etcd: write https://HOST:PORT or http://HOST:PORT", endpoint)
		}
		if at.Scheme == "https" {
			secure++
		}
	}
	switch {
	case secure == 0 && c.CA+c.Cert+c.Key == "":
		return nil, nil
	case secure == 0 || secure < len(c.Endpoints):
		return nil, errors.New("to reach etcd over TLS, begin every address in --etcd with https://")
	case (c.Cert == "") != (c.Key == ""):
		return nil, errors.New("give both --etcd-cert and --etcd-key, or neither")
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if c.CA != "" {
		text, err := os.ReadFile(c.CA)
		if err != nil {
			return nil, fmt.Errorf("--etcd-ca: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(bytes.TrimPrefix(text, []byte("\ufeff"))) {
			return nil, fmt.Errorf("--etcd-ca: %s has no certificate in PEM form", c.CA)
		}
	}
	if c.Cert == "" {
		return config, nil
	}
	// Each connection reads the files, so a renewal needs no restart.
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		pair, err := tls.LoadX509KeyPair(c.Cert, c.Key)
		if err != nil {
			return nil, fmt.Errorf("%s and %s are not a certificate and its key: %w", c.Cert, c.Key, err)
		}
		return &pair, nil
	}
	_, err := config.GetClientCertificate(nil)
	return config, err
}

// Etcd is a state in etcd, which several planners share. Anyone can read it; only a [Leader] can change it.
type Etcd struct {
	config EtcdConfig
	client *clientv3.Client
	keys   keys
}

// DialEtcd connects on first use.
func DialEtcd(config EtcdConfig) (*Etcd, error) {
	config.Prefix, config.Lease = strings.TrimRight(cmp.Or(config.Prefix, DefaultPrefix), "/"), cmp.Or(config.Lease, DefaultLease)
	secure, err := config.tls()
	if err != nil {
		return nil, err
	}
	client, err := clientv3.New(clientv3.Config{
		Endpoints: config.Endpoints, TLS: secure, Logger: zap.NewNop(), MaxUnaryRetries: 1,
		DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: attemptTimeout,
		DialOptions: []grpc.DialOption{
			grpc.WithNoProxy(), grpc.WithChainUnaryInterceptor(failFast),
			// By default gRPC would come back to an etcd that was away only after two minutes.
			grpc.WithConnectParams(grpc.ConnectParams{
				Backoff: backoff.Config{BaseDelay: retryPause, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second}, MinConnectTimeout: attemptTimeout,
			}),
		},
	})
	if err != nil {
		return nil, err
	}
	return &Etcd{config: config, client: client, keys: keys(config.Prefix)}, nil
}

// failFast has a request say why there is no connection. Otherwise it would wait, and only time out.
func failFast(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	return invoke(ctx, method, request, reply, conn, append(options, grpc.WaitForReady(false))...)
}

// Close ends the connection.
func (e *Etcd) Close() error { return e.client.Close() }

func (e *Etcd) String() string {
	return fmt.Sprintf("%s in etcd at %s", e.config.Prefix, strings.Join(e.config.Endpoints, ","))
}

// do repeats a request while etcd is briefly away. One that timed out may yet take effect, even after later ones,
// so each write must be harmless then.
func (e *Etcd) do(ctx context.Context, op clientv3.Op) (clientv3.OpResponse, error) {
	// The first attempts are short, so that one member that hangs costs little.
	for giveUp, timeout := time.Now().Add(retryTimeout), time.Second; ; timeout = min(2*timeout, attemptTimeout) {
		attempt, cancel := context.WithTimeout(ctx, timeout)
		response, err := e.client.Do(attempt, op)
		cancel()
		if err == nil || !transient(err) || time.Now().After(giveUp) {
			return response, err
		}
		select {
		case <-ctx.Done():
			return response, context.Cause(ctx)
		case <-time.After(retryPause):
		}
	}
}

func transient(err error) bool {
	code := status.Code(err)
	if known := (rpctypes.EtcdError{}); errors.As(err, &known) {
		code = known.Code()
	}
	return code == codes.Unavailable || code == codes.DeadlineExceeded || errors.Is(err, context.DeadlineExceeded) || errors.Is(err, rpctypes.ErrTooManyRequests)
}
