package simnet

// Handle is the one that the account's document claims.
func (a *Account) Handle() string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.handle
}
