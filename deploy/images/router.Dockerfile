# From the repository's root: docker build -f deploy/images/router.Dockerfile -t ci-router .
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
ARG PROFILE=release
WORKDIR /src
COPY . .
RUN cargo install --locked --profile "${PROFILE}" --path router --root /out

FROM ${RUNTIME_IMAGE}
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /data ci \
    && install --directory --owner ci --group ci --mode 0700 /data
COPY --from=build /out/bin/ci-router /usr/local/bin/
USER 10001:10001
ENV CI_ROUTER_LISTEN=0.0.0.0:8090 CI_ROUTER_DATA_DIR=/data
VOLUME /data
EXPOSE 8090 8091
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["sh", "-c", "admin=${CI_ROUTER_ADMIN_LISTEN:-:8091}; curl -fsS --noproxy '*' http://127.0.0.1:${admin##*:}/healthz"]
ENTRYPOINT ["ci-router"]
CMD ["run"]
