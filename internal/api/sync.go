package api

import (
	"cmp"
	"net/http"
)

// The account statuses that mean something here. Others pass through.
const (
	StatusDeleted     = "deleted"
	StatusDeactivated = "deactivated"
	StatusTakenDown   = "takendown"
	StatusSuspended   = "suspended"
	StatusThrottled   = "throttled"
)

// The statuses that only the admin API shows.
const (
	StatusActive  = "active"
	StatusUnknown = "unknown"
)

// StatusName is an account's status in one word.
func StatusName(active bool, status string) string {
	if active {
		return StatusActive
	}
	return cmp.Or(status, "inactive")
}

// HostStatus is the state of a PDS.
type HostStatus string

// The host statuses.
const (
	HostActive    HostStatus = "active"
	HostIdle      HostStatus = "idle"
	HostOffline   HostStatus = "offline"
	HostThrottled HostStatus = "throttled"
	HostBanned    HostStatus = "banned"
)

// Host is an item of listHosts, and the answer of getHostStatus.
type Host struct {
	Hostname     string     `json:"hostname"`
	Seq          *int64     `json:"seq,omitempty"`
	AccountCount int64      `json:"accountCount"`
	Status       HostStatus `json:"status,omitempty"`
	Reason       string     `json:"reason,omitempty"`
}

// Paged is the cursor of a listing.
type Paged struct {
	Cursor string `json:"cursor,omitempty"`
}

// NextCursor is empty on the last page.
func (p Paged) NextCursor() string { return p.Cursor }

// HostPage is the answer of listHosts.
type HostPage struct {
	Paged
	Hosts []Host `json:"hosts"`
}

// ListedRepo is an item of listRepos, or, with only a DID, of listReposByCollection.
type ListedRepo struct {
	DID    string `json:"did"`
	Head   string `json:"head,omitempty"`
	Rev    string `json:"rev,omitempty"`
	Active *bool  `json:"active,omitempty"`
	Status string `json:"status,omitempty"`
}

// RepoPage is the answer of listRepos and listReposByCollection.
type RepoPage struct {
	Paged
	Repos []ListedRepo `json:"repos"`
}

// RepoStatus is the answer of getRepoStatus.
type RepoStatus struct {
	DID    string `json:"did"`
	Active bool   `json:"active"`
	Status string `json:"status,omitempty"`
	Rev    string `json:"rev,omitempty"`
}

// RepoError returns the XRPC error for an account that is not served.
func RepoError(did, status string) error {
	name := "RepoNotFound"
	switch status {
	case StatusTakenDown:
		name = "RepoTakendown"
	case StatusSuspended:
		name = "RepoSuspended"
	case StatusDeactivated:
		name = "RepoDeactivated"
	}
	return Errorf(http.StatusBadRequest, name, "the account %s is %s", did, StatusName(false, status))
}
