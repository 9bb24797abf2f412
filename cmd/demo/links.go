package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// watchLikes asks a backlink query every few seconds, and prints the answer in short.
func watchLikes(ctx context.Context, query string) {
	for pause := time.Second; task.Sleep(ctx, pause); {
		// One that fails is left out: the Jetstream's reader reports a server that has gone.
		if page, err := backlinks(ctx, query); err == nil && len(page.Backlinks) > 0 {
			pause = 5 * time.Second
			fmt.Printf("%6d backlinks to the first review, such as %s\n", page.Total, page.Backlinks[0].URI)
		}
	}
}

func backlinks(ctx context.Context, query string) (page api.Backlinks, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, query, nil)
	if err != nil {
		return page, err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return page, err
	}
	defer resp.Body.Close()
	err = json.NewDecoder(resp.Body).Decode(&page)
	return page, err
}
