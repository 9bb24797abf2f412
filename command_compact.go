package hydrant

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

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
