package api

// Census lists the collections of an index, or of one account in it, largest first.
type Census struct {
	Collections []CollectionCount `json:"collections"`
	// Total is how many collections there are, listed or not.
	Total int64 `json:"total"`
	// Counted is the share of the accounts that the figures cover. It is below 1 until the first count ends.
	Counted float64 `json:"counted"`
	// At is when that count began, in Unix seconds.
	At int64 `json:"at"`
}

// CollectionCount is the size of one collection.
type CollectionCount struct {
	Collection string `json:"collection"`
	Records    int64  `json:"records"`
	Accounts   int64  `json:"accounts"`
}
