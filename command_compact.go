package hydrant

import (
	"context"
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
)

func compactCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "compact [<data_dir>]",
		Short: "Shrinks the database and the index of a stopped server",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			dir, err := dataDir(append(args, "")[0])
			if err != nil {
				return err
			}
			return engine.Compact(context.Background(), dir, func(path string, before, after int64) {
				_, _ = fmt.Fprintf(cmd.OutOrStdout(), "%s: %s, was %s\n", path, humanize.IBytes(uint64(after)), humanize.IBytes(uint64(before)))
			})
		},
	}
}
