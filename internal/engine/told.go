package engine

import (
	"context"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/pipeline"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
)

// toldSetting has, by DID, the date of the takedown or lifting that the cluster's stream has
// carried. The stream drops copies for minutes only, and a twin may come days later.
const toldSetting setting.Of[int64] = "told"

// notice is an #account in the log, beside the cluster's latest word on its account.
type notice struct {
	standing account.Standing
	atUS     int64
	// down is the word, wordUS the date of its announcement, and told whether the stream has carried that.
	down   bool
	wordUS int64
	told   bool
}

// redundant reports whether the stream must do without a notice, given the account's present standing.
//
// A twin leaves out an announcement that the stream has carried. It must then also leave out what
// that announcement overrules in its own log, or that would become the stream's last word.
func (n notice) redundant(present account.Standing) bool {
	// A twin that was cut off goes on by the earlier word, whatever the date.
	overruled := n.atUS < n.wordUS || n.down || n.standing.Status == api.StatusTakenDown
	return n.told && (n.atUS == n.wordUS || overruled && n.standing != present)
}

// noticeOf returns false for any entry but an #account of an account that the cluster has a word on.
func (e *Engine) noticeOf(entry *eventlog.Entry) (n notice, ok bool) {
	shared := e.sharing.current.Load()
	if entry.Kind != firehose.Account || shared == nil {
		return n, false
	}
	latest := shared.Get(pipeline.TakedownSetting.ID(string(entry.DID)))
	var f firehose.Frame
	t, _ := pipeline.TakedownSetting.Read(&latest) // a malformed one announces nothing
	if t == nil || f.Parse(entry.Frame) != nil {
		return n, false
	}
	n = notice{
		standing: account.Standing{Inactive: !f.Active, Status: f.Status}, atUS: f.When().UnixMicro(),
		down: t.Down, wordUS: t.Date(latest.At()).UnixMicro(),
	}
	carried, _ := toldSetting.Read(new(shared.Get(toldSetting.ID(string(entry.DID))))) // nor does it hold anything back
	n.told = carried != nil && *carried == n.wordUS
	return n, true
}

func (e *Engine) isTold(entry *eventlog.Entry) bool {
	n, ok := e.noticeOf(entry)
	if !ok {
		return false
	}
	a, err := e.Journal.Accounts.Get(entry.DID)
	return err == nil && n.redundant(a.Standing())
}

func (e *Engine) noteTold(ctx context.Context, published []*eventlog.Entry) error {
	for _, entry := range published {
		if n, ok := e.noticeOf(entry); ok && n.atUS == n.wordUS && !n.told {
			if err := e.write(ctx, toldSetting.Set(string(entry.DID), n.wordUS)); err != nil {
				return err
			}
		}
	}
	return nil
}
