package main

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/gorilla/websocket"

	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// watch reads the Jetstream, and prints one event a second with the count so far.
func watch(ctx context.Context, base string) error {
	conn, resp, err := websocket.DefaultDialer.DialContext(ctx, base+"/subscribe?kinds=commit", http.Header{"User-Agent": {"demo"}})
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	for total, printed := 1, time.Now(); ; total++ {
		var event struct {
			DID    string
			Commit struct {
				Operation, Collection string
				Record                struct{ Text string }
			}
		}
		if err := conn.ReadJSON(&event); err != nil {
			// Ctrl-C also reaches Caddy, which may hang up first.
			if !task.Sleep(ctx, time.Second) {
				return nil
			}
			return fmt.Errorf("reading the Jetstream: %w", err)
		}
		if time.Since(printed) >= time.Second {
			printed = time.Now()
			fmt.Printf("%6d verified  %s  %s %s %q\n", total, event.DID, event.Commit.Operation, event.Commit.Collection, event.Commit.Record.Text)
		}
	}
}
