# Build from the source's root: docker build -f deploy/Dockerfile -t caddy-hydrant .

FROM golang:1.26 AS build
RUN go install github.com/caddyserver/xcaddy/cmd/xcaddy@v0.4.5
WORKDIR /src
COPY . .
ARG M=github.com/caddy-hydrant/caddy-hydrant
RUN xcaddy build v2.11.9 --with $M@v0.0.0 --replace $M=. --output /caddy

# This image reads /etc/caddy/Caddyfile, and keeps its data in /data.
FROM caddy:2
COPY --from=build /caddy /usr/bin/caddy
