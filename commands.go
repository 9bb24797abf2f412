package hydrant

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/caddy-hydrant/caddy-hydrant/internal/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/tail"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:      "hydrant",
		Short:     "Commands for AT Protocol firehoses and hydrant's data",
		CobraFunc: func(cmd *cobra.Command) { cmd.AddCommand(tailCommand(), compactCommand()) },
	})
}

func tailCommand() *cobra.Command {
	var options tail.Options
	cmd := &cobra.Command{
		Use:   "tail <url> [--cursor <seq>] [--limit <n>]",
		Short: "Prints any firehose as JSON lines, without verifying it",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if options.Server, err = endpoint.Parse(args[0]); err != nil {
				return err
			}
			if cmd.Flags().Changed("cursor") && options.Cursor < 0 {
				return errors.New("--cursor must not be negative")
			}
			return tail.Run(cmd.Context(), options, cmd.OutOrStdout())
		},
	}
	cmd.Flags().Int64Var(&options.Cursor, "cursor", outbound.Live, "The seq to start from, or 0 for the whole window")
	cmd.Flags().Lookup("cursor").DefValue = "live"
	cmd.Flags().UintVar(&options.Limit, "limit", 0, "Stop after this many lines")
	return cmd
}

func compactCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "compact [<data_dir>]",
		Short: "Shrinks the database of a stopped server",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			dir, err := dataDir(append(args, "")[0])
			if err != nil {
				return err
			}
			path := filepath.Join(dir, engine.DatabaseFile)
			before, after, err := store.Compact(path)
			if errors.Is(err, fs.ErrNotExist) {
				return fmt.Errorf("there is no database at %s: give the server's data_dir", path)
			}
			if err != nil {
				return err
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s: %s, was %s\n", path, humanize.IBytes(uint64(after)), humanize.IBytes(uint64(before)))
			return err
		},
	}
}
