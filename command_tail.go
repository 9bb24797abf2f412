package hydrant

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/tail"
)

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
