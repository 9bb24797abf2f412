package simnet

import (
	"net/http"
	"slices"
	"sort"
	"strconv"
	"sync"
	"time"

	"github.com/gorilla/websocket"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// Quirks are the ways in which servers differ. The zero value is the reference PDS.
type Quirks struct {
	// Inclusive starts at the cursor, not after it.
	Inclusive bool
	// Silent sends no OutdatedCursor or FutureCursor, and goes live from a future cursor.
	Silent bool
	// Deaf finishes the upgrade, then neither reads nor writes.
	Deaf bool
	// NoPong writes, but never reads.
	NoPong bool
	// Window is how many frames are kept, or 0 for all.
	Window int
}

// Host is a PDS or a relay.
type Host struct {
	*Server
	net     *Network
	isRelay bool
	emitted task.Signal

	mu     sync.Mutex
	quirks Quirks
	frames []frame
	// dropped counts the frames that have left the window, the last of which had trimmedSeq.
	dropped    int
	trimmedSeq int64
	seq        int64
	conns      map[*websocket.Conn]chan struct{}
	dials      []string
}

type frame struct {
	seq int64
	// data gives the frame's bytes.
	data func() []byte
	at   time.Time
}

func newFrame(seq int64, data []byte) frame {
	return frame{seq, func() []byte { return data }, time.Now()}
}

// NewPDS starts a PDS.
func (n *Network) NewPDS() *Host { return n.NewPDSAt(Site{}) }

// NewPDSAt starts a PDS at a site.
func (n *Network) NewPDSAt(site Site) *Host { return n.newHost(site, false) }

// NewRelay starts a relay, which carries whatever is given to Emit, and lists the whole network.
func (n *Network) NewRelay() *Host { return n.newHost(Site{}, true) }

func (n *Network) newHost(site Site, isRelay bool) *Host {
	h := &Host{net: n, isRelay: isRelay, conns: map[*websocket.Conn]chan struct{}{}}
	h.Server = n.Serve(site, h.route)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.hosts = append(n.hosts, h)
	return h
}

// ServeHTTP answers as the host does, for a server that is another name of it.
func (h *Host) ServeHTTP(w http.ResponseWriter, r *http.Request) { h.route(w, r) }

// SetQuirks applies to later connections.
func (h *Host) SetQuirks(q Quirks) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.quirks = q
}

// Emit numbers events and sends them.
func (h *Host) Emit(events ...Event) {
	for _, e := range events {
		h.EmitFrame(e.Encode)
	}
}

// EmitFrame sends whatever encode makes of the next seq.
func (h *Host) EmitFrame(encode func(seq int64) []byte) {
	h.emit(func(seq int64) frame { return newFrame(seq, encode(seq)) })
}

// EmitLazily is EmitFrame that encodes for each subscriber, so that a long window takes little memory.
func (h *Host) EmitLazily(encode func(seq int64) []byte) {
	h.emit(func(seq int64) frame { return frame{seq, func() []byte { return encode(seq) }, time.Now()} })
}

func (h *Host) emit(number func(seq int64) frame) {
	defer h.emitted.Broadcast()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.seq++
	h.frames = append(h.frames, number(h.seq))
	if h.quirks.Window > 0 && len(h.frames) > h.quirks.Window {
		h.trimmedSeq, h.frames[0], h.frames = h.frames[0].seq, frame{}, h.frames[1:]
		h.dropped++
	}
}

// EmitRaw sends bytes as they are.
func (h *Host) EmitRaw(data []byte) { h.EmitFrame(func(int64) []byte { return data }) }

// Seq returns the last seq.
func (h *Host) Seq() int64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.seq
}

// Reset forgets every frame, drops the connections, and continues after seq
// with events. No client sees the host in between.
func (h *Host) Reset(seq int64, events ...Event) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.disconnect()
	h.frames, h.dropped, h.trimmedSeq, h.seq = nil, 0, seq, seq
	for _, e := range events {
		h.seq++
		h.frames = append(h.frames, newFrame(h.seq, e.Encode(h.seq)))
	}
}

// Disconnect drops every subscriber.
func (h *Host) Disconnect() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.disconnect()
}

func (h *Host) disconnect() {
	for conn, dropped := range h.conns {
		_ = conn.Close()
		close(dropped)
	}
	clear(h.conns)
}

// Connections returns the number of subscribers.
func (h *Host) Connections() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.conns)
}

// Dials returns the cursor of each subscription so far, "" for none.
func (h *Host) Dials() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.dials)
}

var upgrader = websocket.Upgrader{ReadBufferSize: 256, WriteBufferPool: new(sync.Pool), WriteBufferSize: 16 << 10}

// subscription is a connection's place among all frames that were ever emitted.
type subscription struct {
	next     int
	greeting []byte
	refused  bool
}

// locate needs mu.
func (h *Host) locate(cursorText string) subscription {
	cursor, err := strconv.ParseInt(cursorText, 10, 64)
	s := subscription{next: h.dropped + len(h.frames)}
	switch {
	case err != nil || cursor > h.seq && h.quirks.Silent:
		return s
	case cursor > h.seq:
		return subscription{greeting: firehose.EncodeError(firehose.FutureCursor, "Cursor in the future."), refused: true}
	case cursor < h.trimmedSeq && !h.quirks.Silent:
		s.greeting = firehose.EncodeInfo(firehose.OutdatedCursor, "Requested cursor exceeded limit.")
	}
	if h.quirks.Inclusive {
		cursor--
	}
	s.next = h.dropped + sort.Search(len(h.frames), func(i int) bool { return h.frames[i].seq > cursor })
	return s
}

func (h *Host) subscribe(w http.ResponseWriter, r *http.Request) {
	cursor, dropped := r.URL.Query().Get("cursor"), make(chan struct{})
	h.mu.Lock()
	s, quirks := h.locate(cursor), h.quirks
	conn, err := upgrader.Upgrade(w, r, w.Header())
	if h.dials = append(h.dials, cursor); err == nil {
		h.conns[conn] = dropped
	}
	h.mu.Unlock()
	if err != nil {
		return
	}
	defer func() {
		_ = conn.Close()
		h.mu.Lock()
		defer h.mu.Unlock()
		if h.conns[conn] != nil {
			close(dropped)
			delete(h.conns, conn)
		}
	}()
	if quirks.Deaf {
		<-dropped
		return
	}
	gone := make(chan struct{})
	go func() {
		defer close(gone)
		if quirks.NoPong {
			<-dropped
		}
		for err := error(nil); err == nil; {
			_, _, err = conn.NextReader()
		}
	}()
	if s.greeting != nil && conn.WriteMessage(websocket.BinaryMessage, s.greeting) != nil || s.refused {
		return
	}
	for {
		more := h.emitted.Next()
		batch := h.framesFrom(&s)
		for _, f := range batch {
			time.Sleep(time.Until(f.at.Add(h.site.Delay)))
			if conn.WriteMessage(websocket.BinaryMessage, f.data()) != nil {
				return
			}
		}
		if len(batch) == 0 {
			select {
			case <-more:
			case <-gone:
				return
			}
		}
	}
}

func (h *Host) framesFrom(s *subscription) []frame {
	h.mu.Lock()
	defer h.mu.Unlock()
	start := min(max(s.next-h.dropped, 0), len(h.frames))
	batch := slices.Clone(h.frames[start:min(start+256, len(h.frames))])
	s.next = h.dropped + start + len(batch)
	return batch
}
