package certs

import (
	"context"
	"log/slog"
	"time"
)

// Watch reloads the folder, and its signer's, at an interval until ctx ends. It logs each thing that an operator must fix, once a day.
func (f *Folder) Watch(ctx context.Context, interval time.Duration, log *slog.Logger) {
	if f.signer != nil {
		go f.signer.Watch(ctx, interval, log)
	}
	var said string
	var saidAt time.Time
	for tick := time.Tick(interval); ; {
		err := f.Reload()
		problem := f.Warning()
		if err != nil {
			problem = "going on with the files as they were, since " + err.Error()
		}
		if problem != "" && (problem != said || time.Since(saidAt) > 24*time.Hour) {
			log.Warn("the certificates need attention", "problem", problem)
			saidAt = time.Now()
		}
		said = problem
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
	}
}
