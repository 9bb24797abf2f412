package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

const megabyte = 1e6

// cpu returns the user and system time of the process, and of the one behind it.
func (s *subject) cpu() time.Duration {
	if s.behind != nil {
		return s.CPU() + s.behind.cpu()
	}
	return s.CPU()
}

// field returns the number after name at the start of a line, or 0.
func field(text, name string) float64 {
	_, rest, _ := strings.Cut(text, "\n"+name)
	line, _, _ := strings.Cut(rest, "\n")
	n, _ := strconv.ParseFloat(strings.TrimSpace(line), 64)
	return n
}

// memory returns a line of /proc/PID/status in MB.
func (s *subject) memory(name string) float64 {
	if s.behind != nil {
		return s.Memory(name) + s.behind.memory(name)
	}
	return s.Memory(name)
}

func request(method, url, body string) (string, error) {
	req, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	req.Header.Set("Content-Type", "application/json")
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s %s", url, resp.Status, text)
	}
	return string(text), err
}

// metric reads one of Caddy's Prometheus metrics.
func (s *subject) metric(name string) float64 {
	return field(must(request("GET", s.caddy.ControlURL()+"/metrics", "")), name+" ")
}

// await waits for as long as progress goes on rising.
func await(what string, goal float64, progress func() float64) {
	for last, since := -1.0, time.Now(); last < goal; time.Sleep(5 * time.Millisecond) {
		if now := progress(); now > last {
			last, since = now, time.Now()
		} else if time.Since(since) > time.Minute {
			check(fmt.Errorf("%s is stuck at %.0f of %.0f", what, now, goal))
		}
	}
}

// usage is what a process spent on some work.
type usage struct {
	wall, cpu time.Duration
	// peakMB is anonymous memory. Mapped files are left out, since the kernel may drop them.
	peakMB float64
	// p50 and p99 are the latencies of a paced phase, in milliseconds.
	p50, p99 float64
}

func (s *subject) measure(work func()) (u usage) {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	var sampler sync.WaitGroup
	sampler.Go(func() {
		for u.peakMB = s.memory("RssAnon"); task.Sleep(ctx, 50*time.Millisecond); {
			u.peakMB = max(u.peakMB, s.memory("RssAnon"))
		}
	})
	began, before := time.Now(), s.cpu()
	work()
	u.wall, u.cpu = time.Since(began), s.cpu()-before
	stop()
	sampler.Wait()
	return u
}

// per returns the microseconds of CPU for each of n things.
func (u usage) per(n int) float64 { return float64(u.cpu.Microseconds()) / float64(n) }

func (u usage) rate(n int) float64 { return float64(n) / u.wall.Seconds() }

// profile records the CPU of one of our processes for the length of a paced phase, if asked to.
func (b *bench) profile(s *subject) (wait func()) {
	var fetch sync.WaitGroup
	if *profiles != "" && s.caddy != nil {
		fetch.Go(func() {
			data, err := request("GET", fmt.Sprint(s.caddy.ControlURL(), "/debug/pprof/profile?seconds=", int(duration.Seconds())), "")
			if err == nil {
				err = os.WriteFile(filepath.Join(*profiles, strings.ReplaceAll(b.name+"-"+s.name, " ", "-")+".pprof"), []byte(data), 0o600)
			}
			if err != nil {
				fmt.Println("no profile:", err)
			}
		})
	}
	return fetch.Wait
}

// percentile is in milliseconds.
func percentile(latencies []time.Duration, p int) float64 {
	slices.Sort(latencies)
	return latencies[(len(latencies)-1)*p/100].Seconds() * 1000
}
