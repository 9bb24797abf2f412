package home

import (
	"regexp"
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
)

// wording explains one kind of trouble to whoever runs the PDS.
type wording struct {
	tone          tone
	title, advice string
	// quoted lets the recorded detail be shown. It is set only where that is made
	// of what the sender itself published. Other details may name a source, the
	// directory, a DNS server, a local address or a file.
	quoted bool
}

const (
	nothingToDo = "There is nothing to do."
	softwareBug = "That is a fault in the PDS's software. Upgrade it, or report this to its authors."
	askOperator = "Only this server's operator can change that."
)

// reasons explains each rejection. Its tone is bad if the account's posts are lost to it.
var reasons = [reject.Count]wording{
	reject.Duplicate:         {neutral, "An event had passed already", nothingToDo, false},
	reject.OldSync:           {neutral, "A #sync was older than what had passed", "If the PDS was restored from a backup, write something new, which gives the account a higher rev.", true},
	reject.OutOfOrder:        {warn, "The stream's seq did not rise", "Each event needs a higher seq than the last. Check that only one PDS process numbers them.", false},
	reject.OtherShard:        {neutral, "Another node handles the account", nothingToDo, false},
	reject.Untracked:         {neutral, "This server does not follow the account", "It passes on only the accounts of its index. " + nothingToDo, false},
	reject.ThrottledUpstream: {neutral, "Another relay is limiting the account", "That limit does not apply here. Ask that relay's operator to raise it.", false},
	reject.UnknownType:       {neutral, "A frame was of an unknown kind", "It was skipped, as the protocol asks. " + nothingToDo, false},

	reject.Undecodable:    {bad, "A frame was not valid DAG-CBOR", softwareBug, true},
	reject.Malformed:      {bad, "An event had a missing or invalid field", softwareBug, true},
	reject.Oversized:      {bad, "An event was larger than the protocol allows", "Write fewer or smaller records in one commit, and keep large data in blobs.", true},
	reject.BadBlock:       {bad, "A block did not match its hash", "The PDS's storage may be damaged. Check its disk and its database.", true},
	reject.BadSignature:   {bad, "A commit was not signed with the account's key", "The PDS must sign with the #atproto key in the DID document. After a move or a change of key, update the document, and have the PDS send an #identity.", true},
	reject.CommitMismatch: {bad, "An event contradicted the signed commit in it", softwareBug, true},
	reject.FutureRev:      {bad, "A commit was dated in the future", "Set the PDS's clock. Revs never go back, so the account's commits pass again once real time has caught up with them.", true},
	reject.BadTree:        {bad, "A commit's tree was invalid", softwareBug, true},
	reject.OpNotInTree:    {bad, "A commit listed a change that its signed tree does not show", softwareBug, true},
	reject.MissingRecord:  {bad, "A commit left out a record that it wrote", softwareBug, true},
	reject.WrongPrevData:  {bad, "A commit's changes did not lead from its prevData", softwareBug, true},
	reject.Unproved:       {bad, "A commit came without a full proof", "This server takes only commits that follow Sync 1.1. Upgrade the PDS.", true},

	reject.DIDNotFound:  {bad, "The account's DID does not exist, or cannot be reached", "Check that the DID resolves. A did:web needs /.well-known/did.json on a public host with HTTPS.", false},
	reject.Unresolvable: {bad, "The account's DID could not be resolved for a long time", "Check that its document is served. Commits pass again as soon as it is.", false},
	reject.WrongHost:    {bad, "An event came from a host that the DID document does not name", "After a move, the document must name the new PDS. If it does, the old PDS is still sending: deactivate the account there.", false},

	reject.Inactive:     {warn, "An event came while the account was inactive", "Activate the account on its PDS.", false},
	reject.TakenDown:    {warn, "An event came while the account was taken down", "The PDS cannot lift that. Ask this server's operator.", false},
	reject.AccountLimit: {warn, "An account was over its PDS's limit", "Ask this server's operator to raise the limit. The account is let in as soon as there is room.", false},
	reject.Contradicted: {neutral, "Another relay reported a status that the PDS denies", "The PDS's word stands. " + nothingToDo, false},
	reject.Late:         {neutral, "An event came after a later one had passed", "Consumers fetch what they missed from the PDS. If it happens often, check that the PDS sends each account's events in order.", true},
	reject.RevWentBack:  {bad, "A new commit had a lower rev than the last", "That happens after a move to a host that counts revs anew. Ask this server's operator to reset the account's rev.", false},
	reject.Internal:     {bad, "This server failed to handle an event", "The fault is not the PDS's. Tell this server's operator if it goes on.", false},
}

func (w wording) about(detail string) finding {
	f := finding{Tone: w.tone, Title: w.title, Advice: w.advice}
	if w.quoted {
		f.Quote = detail
	}
	return f
}

// explainRejection words a reason, which is given by its name.
func explainRejection(name, detail string) finding {
	for reason := reject.None + 1; reason < reject.Count; reason++ {
		if reason.String() == name {
			return reasons[reason].about(detail)
		}
	}
	return reasons[reject.Internal].about(detail)
}

const (
	checkReachable = "Check that the PDS is running, and that its name and port 443 can be reached from the Internet."
	checkProxy     = "Check that the PDS is running, and that a proxy in front of it passes WebSockets on to /xrpc/com.atproto.sync.subscribeRepos."
	recovering     = "This server finds its place in the stream by itself. " + nothingToDo
)

// faults explains each way in which a connection ends, by the kind of last_failure.
var faults = map[string]wording{
	"dial":             {bad, "it cannot be reached", checkReachable, false},
	"tls":              {bad, "its certificate is not accepted", "It needs a current certificate for this name from a public authority, with its whole chain.", false},
	"http":             {bad, "it refuses the WebSocket", checkProxy, false},
	"refused_address":  {bad, "its name leads to a private address", "Only public addresses with TLS are dialled. Check its DNS records and any redirect.", false},
	"not_a_pds":        {bad, "it says that it is a relay", "Only a PDS is crawled. Request a crawl of each PDS instead.", false},
	"timeout":          {bad, "its connection went silent", "The PDS, and any proxy in front of it, must answer WebSocket pings.", false},
	"closed":           {warn, "it closed the connection", "That is normal at a restart. If it goes on, check the PDS's log, and the idle timeout of any proxy in front of it.", false},
	"error_frame":      {bad, "it answered with an error", "Look for that error in the PDS's log.", true},
	"undecodable":      {bad, "it sent a frame that cannot be read", "The frame is asked for three times, and then skipped. Upgrade the PDS.", false},
	"future_cursor":    {warn, "it no longer knows the last event that was read", "That happens after a restore from a backup. " + recovering, false},
	"sequence_changed": {warn, "it has started a new sequence", recovering, false},
	"out_of_order":     {warn, "its seq went back", recovering, false},
	"authority":        {bad, "it mostly sends other hosts' accounts", "It is cut off for a few minutes. Its accounts' DID documents must name this exact hostname.", true},
	"alias":            {neutral, "it is another name of a PDS that is read already", "Look up the name that its accounts' DID documents give.", false},
	"storage":          {bad, "this server cannot write to its disk", "The fault is not the PDS's. Reading goes on from the same place when it is mended.", false},
}

var httpStatus = regexp.MustCompile(`\bHTTP \d{3}\b`)

// causeOf tells what a network error was in words of our own, since its text may
// hold this server's addresses. It is empty for an error that it does not know.
func causeOf(detail string) string {
	if status := httpStatus.FindString(detail); status != "" {
		return "It answered " + status + "."
	}
	for _, c := range []struct{ sign, words string }{
		{"no such host", "Its name is not in DNS."},
		{"connection refused", "It refused the connection."},
		{"connection reset", "It reset the connection."},
		{"certificate has expired", "Its certificate has expired, or is not valid yet."},
		{"certificate is valid for", "Its certificate is for another name."},
		{"unknown authority", "Its certificate is not from a known authority."},
		{"tls: ", "The TLS handshake failed."},
		{"timeout", "It did not answer in time."},
		{"deadline exceeded", "It did not answer in time."},
	} {
		if strings.Contains(detail, c.sign) {
			return c.words
		}
	}
	return ""
}

// explainFault words why a host is not connected.
func explainFault(f *api.Failure) finding {
	w, ok := faults[f.Kind]
	if !ok {
		w = faults["dial"]
	}
	out := w.about(f.Detail)
	if out.Title = "Not connected: " + w.title; !w.quoted {
		out.Advice = strings.TrimSpace(causeOf(f.Detail) + " " + w.advice)
	}
	return out
}
