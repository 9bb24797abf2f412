package main

import (
	"context"
	"encoding/base64"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
)

var replayFrames = flag.Int("frames", 300_000, "how many frames the replay scenario's window holds")

// replayAccounts have one commit each. The window repeats them, which does not
// help its compression, since each frame is compressed by itself.
const replayAccounts = 10_000

// replay serves a compressed window to one consumer.
func (b *bench) replay() {
	recorded := recordedCommits()
	fmt.Printf("the reference PDS's %d recorded commits: %s\n", len(recorded), writeColdLog(b.newDir(), recorded, 1000*len(recorded)))

	var frames []*firehose.Frame
	for _, e := range generate(b.net.NewLoad(1), replayAccounts, func(i int) int { return i }) {
		frames = append(frames, e.Frame)
	}
	// A mirror serves the log as it finds it while its upstream is down.
	upstream := b.net.NewRelay()
	upstream.Refuse("", http.StatusServiceUnavailable)
	c, total := b.prepareCaddy(pureGo, sources("mirror", upstream)), max(*replayFrames/len(frames), 1)*len(frames)
	dir := filepath.Join(c.DataDir(), "log")
	fmt.Printf("a window of %d simulated commits: %s\n", total, writeColdLog(dir, frames, total))
	s := b.launch(pureGo, c)

	// The filter passes one frame in a thousand, and the last, so that the whole window is read.
	narrow, passing := "", 0
	for i := len(frames) - 1; i >= 0; i -= 1000 {
		narrow, passing = narrow+"&wantedDids="+string(frames[i].DID), passing+total/len(frames)
	}
	for _, from := range []string{"the disk", "the page cache"} {
		for _, run := range []struct {
			name, path string
			messages   int
		}{
			{"narrow filter", firehose.Path + "?cursor=0" + narrow, passing},
			{"whole firehose", firehose.Path + "?cursor=0", total},
			{"whole Jetstream v2", "/xrpc/network.bsky.jetstream.subscribeEvents?cursor=0", total},
		} {
			if from == "the disk" {
				dropFromPageCache(dir)
			}
			u := s.measure(func() { awaitTotal(run.messages, s.subscribe(run.path, false)) })
			fmt.Printf("%s, from %s: %.0f frames/s, %.1f µs of CPU each, %.0f MB\n", run.name, from, u.rate(total), u.per(total), u.peakMB)
		}
	}
}

// recordedCommits leaves out the bulk imports, which are rare and compress far better.
func recordedCommits() (frames []*firehose.Frame) {
	for _, pds := range []string{"pds1", "pds2"} {
		for line := range strings.FieldsSeq(string(must(os.ReadFile(fixture.Recording(pds + ".live.frames"))))) {
			f := new(firehose.Frame)
			check(f.Parse(must(base64.RawStdEncoding.DecodeString(strings.TrimRight(line, "=")))))
			if f.Kind == firehose.Commit && len(f.Raw) < 10_000 {
				frames = append(frames, f)
			}
		}
	}
	return frames
}

// writeColdLog writes a log of n frames that is compressed to its end, and describes its size.
func writeColdLog(dir string, frames []*firehose.Frame, n int) string {
	ctx, log := context.Background(), must(eventlog.Open(dir, nil, zap.NewNop()))
	size := 0
	for i := range n {
		f := frames[i%len(frames)]
		check(f.DecodeOps())
		check(log.WaitRoom(ctx))
		log.Append(eventlog.Draft{Frame: f})
		size += len(f.Raw)
	}
	check(log.WaitDurable(ctx, int64(n)))
	// This ends the last segment, as age would, and removes nothing.
	log.SetRetention(eventlog.Retention{Age: time.Hour})
	must(log.Prune(time.Now().Add(time.Hour/2), 0))
	plain := log.Size()
	check(log.Pack(ctx, time.Now().Add(time.Hour)))
	defer func() { check(log.Close()) }()
	return fmt.Sprintf("%d bytes a frame, %d in the log, and %d once cold (%.2f times less)",
		size/n, plain/int64(n), log.Size()/int64(n), float64(plain)/float64(log.Size()))
}

func dropFromPageCache(dir string) {
	for _, file := range must(os.ReadDir(dir)) {
		check(exec.Command("dd", "if="+filepath.Join(dir, file.Name()), "iflag=nocache", "count=0").Run())
	}
}
