package outbound

import (
	"errors"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// beat wakes the readers of all firehoses together. Waking the process for one
// frame costs more than checking its signature, and no host by itself is busy
// enough to gather frames. So the sockets are taken from Go's poller, which
// would wake for each, and are put in a set that is looked at as nextLook allows.
// The zero value is ready, and holds nothing while it has no connection.
type beat struct {
	mu     sync.Mutex
	conns  map[int32]*beatConn
	poller *poller
}

// poller is the set of sockets, and a way to wait for one of them.
type poller struct {
	sockets int
	// alarm is a second set, which Go's poller watches. It holds only the first,
	// and is armed only while there is nothing to read.
	alarm *os.File
	// hurry cuts the pause short, and closed ends it.
	hurry  task.Bell
	closed chan struct{}
}

func newPoller() (*poller, error) {
	sockets, err := syscall.EpollCreate1(syscall.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	alarm, err := syscall.EpollCreate1(syscall.EPOLL_CLOEXEC)
	if err != nil {
		return nil, errors.Join(err, syscall.Close(sockets))
	}
	err = errors.Join(syscall.SetNonblock(alarm, true), syscall.EpollCtl(alarm, syscall.EPOLL_CTL_ADD, sockets, &syscall.EpollEvent{}))
	p := &poller{sockets: sockets, alarm: os.NewFile(uintptr(alarm), "epoll"), hurry: task.NewBell(), closed: make(chan struct{})}
	// Only a file that Go's poller has taken can have a deadline.
	if err = errors.Join(err, p.alarm.SetReadDeadline(time.Time{})); err != nil {
		return nil, errors.Join(err, p.alarm.Close(), syscall.Close(sockets))
	}
	return p, nil
}

// await returns once a socket has input, and false once the poller is closed.
func (p *poller) await() bool {
	raw, err := p.alarm.SyscallConn()
	armed := false
	return err == nil && raw.Read(func(alarm uintptr) (done bool) {
		if !armed {
			armed = true
			// This allocates nothing, so it cannot fail on two open sets.
			_ = syscall.EpollCtl(int(alarm), syscall.EPOLL_CTL_MOD, p.sockets, &syscall.EpollEvent{Events: syscall.EPOLLIN | syscall.EPOLLONESHOT})
		}
		return len(ready(int(alarm), make([]syscall.EpollEvent, 1))) > 0
	}) == nil
}

// ready returns a set's news without waiting.
func ready(set int, room []syscall.EpollEvent) []syscall.EpollEvent {
	for {
		if n, err := syscall.EpollWait(set, room, 0); !errors.Is(err, syscall.EINTR) {
			return room[:max(n, 0)]
		}
	}
}

func (b *beat) run(p *poller) {
	defer syscall.Close(p.sockets)
	room, pause := make([]syscall.EpollEvent, 256), time.NewTimer(0)
	defer pause.Stop()
	for due := time.Now().Add(-time.Hour); ; {
		if !b.wakeReaders(p, room) {
			if !p.await() {
				return
			}
			continue
		}
		now := time.Now()
		if due = nextLook(due, now); due.After(now) {
			pause.Reset(due.Sub(now))
			select {
			case <-pause.C:
			case <-p.hurry:
			case <-p.closed:
				return
			}
		}
	}
}

// wakeReaders reports whether any socket had news.
func (b *beat) wakeReaders(p *poller, room []syscall.EpollEvent) (woke bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for more := true; more; {
		news := ready(p.sockets, room)
		for _, event := range news {
			if c := b.conns[event.Fd]; c != nil {
				c.wake.Ring()
			}
		}
		woke, more = woke || len(news) > 0, len(news) == len(room)
	}
	return woke
}

func (b *beat) add(c *beatConn) (err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.poller == nil {
		if b.poller, err = newPoller(); err != nil {
			return err
		}
		b.conns = map[int32]*beatConn{}
		go b.run(b.poller)
	}
	const edgeTriggered = 1 << 31
	event := syscall.EpollEvent{Events: syscall.EPOLLIN | syscall.EPOLLRDHUP | edgeTriggered, Fd: int32(c.fd)}
	if err = syscall.EpollCtl(b.poller.sockets, syscall.EPOLL_CTL_ADD, c.fd, &event); err == nil {
		b.conns[event.Fd], c.hurry = c, b.poller.hurry
	}
	b.stopIfIdle()
	return err
}

func (b *beat) remove(c *beatConn) {
	b.mu.Lock()
	defer b.mu.Unlock()
	_ = syscall.EpollCtl(b.poller.sockets, syscall.EPOLL_CTL_DEL, c.fd, nil) // closing it does the same
	delete(b.conns, int32(c.fd))
	b.stopIfIdle()
}

func (b *beat) stopIfIdle() {
	if len(b.conns) == 0 {
		close(b.poller.closed)
		_ = b.poller.alarm.Close()
		b.poller = nil
	}
}
