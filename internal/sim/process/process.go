// Package process runs whole servers on loopback, for the end-to-end tests and the benchmark.
package process

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"
)

const startTimeout = time.Minute

var usedPorts sync.Map

// FreePort returns a port that is free, as are the next few. It lies below the
// range of outgoing connections, so it stays free while its server restarts.
func FreePort() int {
	const run = 4
	for {
		port := 10_000 + run*rand.N(5000)
		if _, used := usedPorts.LoadOrStore(port, true); !used && IsFree(port, run) {
			return port
		}
	}
}

// IsFree reports whether n ports, from port on, can be listened on.
func IsFree(port, n int) bool {
	for i := range n {
		if listener, err := net.Listen("tcp", Address(port+i)); err != nil || listener.Close() != nil {
			return false
		}
	}
	return port > 0
}

// Address returns a port's address on loopback.
func Address(port int) string { return fmt.Sprint("127.0.0.1:", port) }

// Process is a running program whose output goes to a file.
type Process struct {
	cmd     *exec.Cmd
	logPath string
	exited  chan struct{}
	err     error
}

// Start runs cmd. Output that it does not already direct is added to logPath.
func Start(cmd *exec.Cmd, logPath string) (*Process, error) {
	log, err := os.OpenFile(logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	if cmd.Stderr = log; cmd.Stdout == nil {
		cmd.Stdout = log
	}
	dieWithParent(cmd)
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &Process{cmd: cmd, logPath: logPath, exited: make(chan struct{})}
	go func() {
		defer close(p.exited)
		p.err = cmd.Wait()
	}()
	return p, nil
}

// PID returns the process's ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Log returns all that has been written to the log file.
func (p *Process) Log() string {
	text, _ := os.ReadFile(p.logPath) // empty if it is gone
	return string(text)
}

// Await waits until ready returns true, and fails if the process ends first.
func (p *Process) Await(ready func() bool) error {
	for deadline := time.Now().Add(startTimeout); !ready(); {
		select {
		case <-time.After(10 * time.Millisecond):
			if time.Now().Before(deadline) {
				continue
			}
		case <-p.exited:
		}
		log := p.Log()
		return fmt.Errorf("%s did not become ready:\n%s", p.cmd.Path, log[max(len(log)-2000, 0):])
	}
	return nil
}

// AwaitPort waits until the process listens on a port.
func (p *Process) AwaitPort(port int) error {
	return p.Await(func() bool {
		conn, err := net.Dial("tcp", Address(port))
		return err == nil && conn.Close() == nil
	})
}

// Kill is kill -9.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // it may have ended
	<-p.exited
}

// Stop asks the process to end, and kills it if it has not within the time.
func (p *Process) Stop(within time.Duration) error {
	_ = p.cmd.Process.Signal(syscall.SIGTERM) // it may have ended
	select {
	case <-p.exited:
		return p.err
	case <-time.After(within):
		p.Kill()
		return errors.New("the process did not stop in time")
	}
}
