# From the repository's root: docker build -f infra/docker/Dockerfile -t tenantry .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --profile dist --locked

FROM debian:bookworm-slim
# Debian drops old versions from its mirrors, so a pinned one would stop building.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-log-init --home-dir /var/lib/tenantry tenantry \
    && install -d -m 700 -o tenantry -g tenantry /var/lib/tenantry
COPY --from=build /source/target/dist/tenantry /usr/local/bin/tenantry
USER 10001
WORKDIR /var/lib/tenantry
ENV TENANTRY_CONFIG=/etc/tenantry/tenantry.toml \
    TENANTRY_SERVER__LISTEN=0.0.0.0:8080 \
    TENANTRY_SERVER__DATA_DIR=/var/lib/tenantry \
    TENANTRY_LOG_FORMAT=json
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=3s CMD ["curl", "-fsS", "http://127.0.0.1:8080/readyz"]
# tini runs as process 1 and reaps the orphaned processes of provisioners' scripts.
ENTRYPOINT ["tini", "--", "tenantry"]
CMD ["serve"]
