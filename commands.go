package hydrant

import (
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"
)

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:      "hydrant",
		Short:     "Commands for AT Protocol firehoses and hydrant's data",
		CobraFunc: func(cmd *cobra.Command) { cmd.AddCommand(tailCommand(), compareCommand(), compactCommand()) },
	})
}
