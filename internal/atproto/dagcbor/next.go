package dagcbor

// AtText reports whether a string is next.
func (r *Reader) AtText() bool { return r.peek()>>5 == majorText }

// AtArray reports whether an array is next.
func (r *Reader) AtArray() bool { return r.peek()>>5 == majorArray }

// AtMap reports whether a map is next.
func (r *Reader) AtMap() bool { return r.peek()>>5 == majorMap }
