package engine

import (
	"context"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/pipeline"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
)

// toldSetting has, by DID, the date of the takedown or lifting that the cluster's stream has
// carried. The stream drops copies for minutes only, and a twin may come days later.
const toldSetting setting.Of[int64] = "told"

// announcement returns the date of an entry that announces its account's latest takedown or lifting, or zero.
func (e *Engine) announcement(entry *eventlog.Entry) (dateUS int64, told bool) {
	shared := e.sharing.current.Load()
	if entry.Kind != firehose.Account || shared == nil {
		return 0, false
	}
	latest := shared.Get(pipeline.TakedownSetting.ID(string(entry.DID)))
	var f firehose.Frame
	t, _ := pipeline.TakedownSetting.Read(&latest) // a malformed one announces nothing
	if t == nil || f.Parse(entry.Frame) != nil || f.When().UnixMicro() != t.Date(latest.At()).UnixMicro() {
		return 0, false
	}
	dateUS = f.When().UnixMicro()
	carried, _ := toldSetting.Read(new(shared.Get(toldSetting.ID(string(entry.DID))))) // nor does it hold anything back
	return dateUS, carried != nil && *carried == dateUS
}

func (e *Engine) isTold(entry *eventlog.Entry) bool {
	_, told := e.announcement(entry)
	return told
}

func (e *Engine) noteTold(ctx context.Context, published []*eventlog.Entry) error {
	for _, entry := range published {
		if dateUS, told := e.announcement(entry); dateUS != 0 && !told {
			if err := e.write(ctx, toldSetting.Set(string(entry.DID), dateUS)); err != nil {
				return err
			}
		}
	}
	return nil
}
