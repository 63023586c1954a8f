package agent

import (
	"context"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
	"github.com/tinyfib/tinyfib/internal/linux/netdev"
)

// pollInterval is how often the agent reads the carriers that Linux announces late.
const pollInterval = 20 * time.Millisecond

// portWatcher signals each change to the node's interfaces, and each time that it may have missed one. A cable
// without a carrier is a cut, which the cables have been told of.
type portWatcher struct {
	cables       *cables
	changes      *linkChanges
	events, cuts chan struct{}
	carriers     netdev.Carriers
}

func watchPorts(ctx context.Context, cables *cables, changes *linkChanges, events, cuts chan struct{}) {
	w := portWatcher{cables: cables, changes: changes, events: events, cuts: cuts}
	for ctx.Err() == nil {
		w.watch(ctx)
		cables.forgetCarriers()
		sleep(ctx, retryInterval)
		changes.add(anyInterface)
		signal(events)
	}
}

// watch returns when announcements cease. It also does the polling, so that an older reading never follows a newer one.
func (w *portWatcher) watch(ctx context.Context) {
	var err error
	w.carriers, err = netdev.OpenCarriers()
	if err != nil {
		return
	}
	defer w.carriers.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	updates := make(chan netlink.LinkUpdate)
	if netlink.LinkSubscribe(updates, ctx.Done()) != nil {
		return
	}
	w.changes.add(anyInterface)
	polls := time.NewTicker(pollInterval)
	defer polls.Stop()
	for {
		select {
		case update, open := <-updates:
			if !open {
				return
			}
			w.hear(update)
		case <-w.cables.followed:
			polls.Reset(pollInterval)
			w.poll()
		case <-polls.C:
			if !w.poll() {
				polls.Stop()
			}
		}
	}
}

func (w *portWatcher) hear(update netlink.LinkUpdate) {
	attrs := update.Attrs()
	up := update.Header.Type == unix.RTM_NEWLINK && portbind.IsUp(update.Link)
	signalOnceSettled(update.Link, w.changes, w.events)
	// A poll may have seen a cut since this was announced.
	if up && w.cables.isPolled(attrs.Index) {
		carrier, ok := w.carriers.Read(attrs.Name)
		up = carrier || !ok
	}
	w.note(attrs.Index, attrs.Name, up)
}

// poll reports whether there was anything to read.
func (w *portWatcher) poll() bool {
	polled := w.cables.polled()
	for _, d := range polled {
		carrier, ok := w.carriers.Read(d.name)
		if ok && carrier != d.up {
			w.note(d.Index, d.name, carrier)
		}
	}
	return len(polled) > 0
}

func (w *portWatcher) note(index int, name string, up bool) {
	w.changes.add(index)
	isCable := w.cables.noteCarrier(index, up)
	switch {
	case isCable && !up:
		signal(w.cuts)
	case !isCompanion(name):
		signal(w.events)
	}
}
