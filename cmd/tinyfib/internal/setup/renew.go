package setup

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/tinyfib/tinyfib/internal/control/certs"
)

// retryInterval is the longest wait after a renewal has failed.
const retryInterval = 5 * time.Minute

// Renew replaces those of this host's certificates that are half way to their end, or all, and returns their folders.
// The keys stay, and the daemons take the new certificates up as they run.
func Renew(ctx context.Context, all bool) (renewed []string, err error) {
	r, err := ReadRecord()
	if err == nil && r == nil {
		err = errors.New("neither `tinyfib init` nor `tinyfib join` has run here: renew other certificates with `tinyfib certs renew`")
	}
	if err != nil {
		return nil, err
	}
	renew := func(dir string, how func(dir string) error) {
		if !all && !isDue(dir) {
			return
		}
		if failure := how(dir); failure != nil {
			err = errors.Join(err, fmt.Errorf("cannot renew %s: %w", dir, plainly(failure)))
		} else {
			renewed = append(renewed, dir)
		}
	}
	byPlanner := func(dir string) error {
		h, err := newHolder(r, dir)
		if err != nil {
			return err
		}
		return h.certify(ctx, r.Node)
	}
	if r.First {
		renew(signerDir, byAuthority)
		renew(plannerDir, byAuthority)
	}
	renew(agentDir, byPlanner)
	renew(CNIDir, byPlanner)
	return renewed, err
}

func byAuthority(dir string) error {
	authority, err := certs.OpenAuthority(authorityDir)
	if err != nil {
		return fmt.Errorf("%w. If it is kept elsewhere, renew a copy of %s there with `tinyfib certs renew`", err, certs.CertFile)
	}
	defer authority.Close()
	_, err = authority.Renew(dir, plannerLife)
	return err
}

// KeepRenewing calls [Renew] at an interval until ctx ends.
func KeepRenewing(ctx context.Context, interval time.Duration, log *slog.Logger) {
	for {
		renewed, err := Renew(ctx, false)
		for _, dir := range renewed {
			log.Info("renewed a certificate", "folder", dir)
		}
		pause := interval
		if err != nil && ctx.Err() == nil {
			log.Warn("a certificate is due; trying again", "error", err)
			pause = min(interval, retryInterval)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}
