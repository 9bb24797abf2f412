# The packages that build without Caddy. tests/e2e builds it as a program.
QUICK = ./crawler/... ./ingest/... ./internal/... ./store/... ./tiers/... ./tests/layout ./tests/deploy

.PHONY: quick engine check bench realnet

# Lint and unit tests.
quick:
	golangci-lint run $(QUICK) ./tests/engine
	go test $(QUICK)

# Whole engines on a simulated network, still without Caddy. RUN chooses tests.
engine:
	go test ./tests/engine -run '$(RUN)'

# All that CI checks. It installs what it needs, on Debian.
check:
	.ci/run

# SCENARIO chooses one; docs/performance.md lists them.
bench:
	go run ./cmd/bench $(SCENARIO)

# Bluesky's reference PDS and clients, for the tests that use them.
realnet:
	cd tests/realnet && npm ci --no-audit --no-fund
