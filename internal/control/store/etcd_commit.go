package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"strconv"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// leastFold is the weight of records below which folding is not worth while.
const leastFold = 1 << 20

// Commit implements [Store]. If a write fails, the term ends: only a fresh read can tell whether it was stored.
func (l *Leader) Commit(change Change) error {
	if err := change.check(); err != nil {
		return err
	}
	marked := Change{Clear: change.Clear, Set: State{}}
	maps.Copy(marked.Set, change.Set)
	marked.Set[Root] = maps.Clone(change.Set[Root])
	marked.Put(Root, formatKey, []byte(format))
	data := encode(nil, marked)

	l.writing.Lock()
	defer l.writing.Unlock()
	l.awaitFold()
	if err := l.Check(); err != nil {
		return err
	}
	if err := l.append(data); err != nil {
		l.depose(fmt.Errorf("%s: %w", l.etcd, err))
		return l.Check()
	}
	l.at.head++
	l.at.unfolded += weight(data)
	if l.folding == nil && l.at.unfolded > l.foldAt() {
		l.startFold()
	}
	return nil
}

// write makes one transaction of ops, if the term lasts and a condition holds. The condition keeps a request that
// timed out from doing harm when it arrives after all.
func (l *Leader) write(condition clientv3.Cmp, ops ...clientv3.Op) (done bool, err error) {
	fence := clientv3.Compare(clientv3.CreateRevision(l.etcd.keys.leader()), "=", l.Term)
	response, err := l.etcd.do(l.ctx, clientv3.OpTxn([]clientv3.Cmp{fence}, []clientv3.Op{clientv3.OpTxn([]clientv3.Cmp{condition}, ops, nil)}, nil))
	if err != nil {
		return false, err
	}
	if !response.Txn().Succeeded {
		return false, errReplaced
	}
	return response.Txn().Responses[0].GetResponseTxn().Succeeded, nil
}

func (l *Leader) writeParts(condition clientv3.Cmp, number int64, kind recordKind, data []byte) (record, error) {
	r := record{kind: kind, checksum: crc32.ChecksumIEEE(data)}
	for part := range slices.Chunk(data, partSize) {
		done, err := l.write(condition, clientv3.OpPut(l.etcd.keys.part(number, kind, r.parts), string(part)))
		if err != nil || !done {
			return r, cmp.Or(err, errMeddled)
		}
		r.parts++
	}
	return r, nil
}

var errMeddled = errors.New("something else has changed the log")

func (l *Leader) append(data []byte) (err error) {
	keys, number := l.etcd.keys, l.at.head+1
	isNext := clientv3.Compare(clientv3.Value(keys.head()), "=", strconv.FormatInt(l.at.head, 10))
	r := record{kind: inline, checksum: crc32.ChecksumIEEE(data), change: data}
	if len(data) > partSize {
		r, err = l.writeParts(isNext, number, inParts, data)
		if err != nil {
			return err
		}
	}
	head := strconv.FormatInt(number, 10)
	done, err := l.write(isNext, clientv3.OpPut(keys.record(number), r.String()), clientv3.OpPut(keys.head(), head))
	if err == nil && !done {
		// An attempt whose answer was lost may have stored it.
		done, err = l.write(clientv3.Compare(clientv3.Value(keys.head()), "=", head))
		if err == nil && !done {
			return errMeddled
		}
	}
	return err
}

// foldAt makes folding cost no more than the writes that led to it.
func (l *Leader) foldAt() int { return max(l.at.folded, leastFold) }

func (l *Leader) startFold() {
	result := make(chan int, 1)
	l.folding, l.at.unfolded = result, 0
	l.tasks.Go(func() {
		defer close(result)
		// Others who compact etcd's history may spoil a read; the next fold makes up for it.
		if folded, err := l.fold(l.ctx); err == nil {
			result <- folded
		} else if !errors.Is(err, rpctypes.ErrCompacted) {
			l.depose(fmt.Errorf("%s: fold the log: %w", l.etcd, err))
		}
	})
}

// awaitFold takes note of a fold that is done. It waits for one only if writes have outrun it, so that the log
// stays bounded.
func (l *Leader) awaitFold() {
	if l.folding == nil || (len(l.folding) == 0 && l.at.unfolded <= 2*l.foldAt()) {
		return
	}
	l.at.folded, l.folding = <-l.folding, nil
}

// fold replaces the log so far with one record, while commits go on behind it. It reads the state back from etcd,
// so that the leader need not keep a second copy.
func (l *Leader) fold(ctx context.Context) (folded int, err error) {
	state, at, err := l.etcd.replay(ctx)
	if err != nil || at.unfolded == 0 {
		return at.folded, err
	}
	keys, data := l.etcd.keys, encode(nil, Change{Set: state})
	exists := clientv3.Compare(clientv3.CreateRevision(keys.record(at.head)), ">", 0)
	r, err := l.writeParts(exists, at.head, foldParts, data)
	if err != nil {
		return 0, err
	}
	// The parts that go include any that a leader left when it died.
	_, err = l.write(exists, clientv3.OpPut(keys.record(at.head), r.String()),
		clientv3.OpDelete(keys.log(), clientv3.WithRange(keys.record(at.head))),
		clientv3.OpDelete(keys.part(0, inParts, 0), clientv3.WithRange(keys.part(at.head, foldParts, 0))))
	if err != nil || l.etcd.config.KeepHistory {
		return weight(data), err
	}
	return weight(data), l.etcd.compact(ctx)
}

// compact frees what has been overwritten or deleted, which etcd keeps until it is told otherwise.
func (e *Etcd) compact(ctx context.Context) error {
	response, err := e.do(ctx, clientv3.OpGet(e.keys.head()))
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	_, err = e.client.Compact(ctx, response.Get().Header.Revision)
	if transient(err) || errors.Is(err, rpctypes.ErrCompacted) {
		return nil // the next fold tries again
	} else if err != nil {
		return fmt.Errorf("compact etcd's history, which --etcd-keep-history would leave alone: %w", err)
	}
	return nil
}
