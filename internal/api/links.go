package api

// LinkStats describes the index's backlinks.
type LinkStats struct {
	// Links includes those of accounts that are withheld.
	Links int64 `json:"links"`
	// Building is set until the records that were stored before backlinks was
	// turned on have their links. RecordsDone of RecordsTotal have them meanwhile.
	Building     bool  `json:"building"`
	RecordsDone  int64 `json:"records_done,omitempty"`
	RecordsTotal int64 `json:"records_total,omitempty"`
}

// LinkTotal is in every answer about backlinks.
type LinkTotal struct {
	Total int64 `json:"total"`
	// Incomplete is set if links may be missing, or Total may be off.
	Incomplete bool `json:"incomplete"`
}

// BacklinksCount is the answer of getBacklinksCount. Count is hydrant's name for Total.
type BacklinksCount struct {
	LinkTotal
	Count int64 `json:"count"`
}

// Backlinks is the answer of getBacklinks. It lists the same records twice, as Constellation and as hydrant do.
type Backlinks struct {
	LinkTotal
	Records   []LinkingRecord `json:"records"`
	Backlinks []StrongRef     `json:"backlinks"`
	// Cursor is null on the last page.
	Cursor *string `json:"cursor"`
}

// LinkingRecord names a record by its parts.
type LinkingRecord struct {
	DID        string `json:"did"`
	Collection string `json:"collection"`
	RKey       string `json:"rkey"`
}

// StrongRef names a version of a record.
type StrongRef struct {
	URI string `json:"uri"`
	CID string `json:"cid"`
}

// BacklinkDIDs is the answer of getBacklinkDids. Its Total counts accounts.
type BacklinkDIDs struct {
	LinkTotal
	DIDs   []string `json:"linking_dids"`
	Cursor *string  `json:"cursor"`
}
