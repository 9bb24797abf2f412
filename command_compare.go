package hydrant

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/compare"
)

// The exit codes of compare.
const (
	exitLacks  = 1
	exitFailed = 2
)

func compareCommand() *cobra.Command {
	var (
		options compare.Options
		plc     string
		asJSON  bool
	)
	cmd := &cobra.Command{
		Use:   "compare <url> <url> [--for <duration>] [--json]",
		Short: "Reports what each of two firehoses lacks, repeats or reorders",
		Long: `Reads two firehoses, and reports what each lacks, repeats or reorders, by PDS,
and the delay between them. An interrupt ends the run early, with a report.

It exits with 1 if the first lacks anything, and with 2 if a stream cannot be read.`,
		Args: cobra.ExactArgs(2),
	}
	cmd.RunE = caddycmd.WrapCommandFuncForCobra(func(flags caddycmd.Flags) (int, error) {
		var errs [4]error
		options.Streams[0], errs[0] = endpoint.Parse(flags.Arg(0))
		options.Streams[1], errs[1] = endpoint.Parse(flags.Arg(1))
		options.PLC, errs[2] = endpoint.Parse(plc)
		if options.For < 0 || options.Wait <= 0 {
			errs[3] = errors.New("--for must not be negative, and --wait must be positive")
		}
		if err := errors.Join(errs[:]...); err != nil {
			return exitFailed, err
		}
		return runCompare(cmd, options, asJSON)
	})
	cmd.Flags().DurationVar(&options.For, "for", time.Minute, "How long to compare, or 0 until interrupted")
	cmd.Flags().DurationVar(&options.Wait, "wait", 15*time.Second, "How long a stream may take to catch up at the end, or to come back")
	cmd.Flags().StringVar(&plc, "plc", "https://plc.directory", "The directory that names the PDS of an account")
	cmd.Flags().BoolVar(&asJSON, "json", false, "Print the report as JSON")
	return cmd
}

func runCompare(cmd *cobra.Command, options compare.Options, asJSON bool) (int, error) {
	until, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(until, stop) // so that a second interrupt ends the process

	progress := newProgressLine(cmd.ErrOrStderr())
	options.Progress = progress.show
	report, err := compare.Run(until, options)
	if progress.clear(); err != nil {
		return exitFailed, err
	}
	if asJSON {
		err = json.NewEncoder(cmd.OutOrStdout()).Encode(report)
	} else {
		err = report.WriteText(cmd.OutOrStdout())
	}
	switch {
	case err != nil:
		return exitFailed, err
	case report.First.Lacks > 0:
		return exitLacks, fmt.Errorf("%s lacks %d events", report.First.URL, report.First.Lacks)
	}
	return 0, nil
}

// progressLine rewrites one line of a terminal, or adds a line to a log now and then.
type progressLine struct {
	out      io.Writer
	terminal bool
	shownAt  time.Time
}

func newProgressLine(out io.Writer) *progressLine {
	p := &progressLine{out: out}
	if file, ok := out.(*os.File); ok {
		info, err := file.Stat()
		p.terminal = err == nil && info.Mode()&os.ModeCharDevice != 0
	}
	return p
}

func (p *progressLine) show(line string) {
	if p.terminal {
		fmt.Fprint(p.out, "\r\x1b[K", line)
	} else if time.Since(p.shownAt) >= 10*time.Second {
		p.shownAt = time.Now()
		fmt.Fprintln(p.out, line)
	}
}

func (p *progressLine) clear() {
	if p.terminal {
		p.show("")
	}
}
