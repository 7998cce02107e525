# From the repository's root: docker build -f deploy/images/coordinator.Dockerfile -t ci-coordinator .
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
ARG PROFILE=release
WORKDIR /src
COPY . .
RUN cargo install --locked --profile "${PROFILE}" --path coordinator --root /out

FROM ${RUNTIME_IMAGE}
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl git tini tzdata \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /data ci \
    && install --directory --owner ci --group ci --mode 0700 /data
COPY --from=build /out/bin/ci-coordinator /usr/local/bin/
USER 10001:10001
ENV CI_COORDINATOR_LISTEN=0.0.0.0:8080 CI_COORDINATOR_DATA_DIR=/data
VOLUME /data
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["sh", "-c", "curl -fsSk --noproxy '*' http${CI_COORDINATOR_TLS_CERT_FILE:+s}://127.0.0.1:${CI_COORDINATOR_LISTEN##*:}/-/readiness"]
# git leaves processes behind, and process 1 has to reap them.
ENTRYPOINT ["tini", "--", "ci-coordinator"]
CMD ["serve"]
