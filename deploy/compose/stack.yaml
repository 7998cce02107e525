# The coordinator, the router and an official runner. The coordinator is at http://localhost:8080.
#   ROOT_TOKEN=glpat-... RUNNER_TOKEN=glrt-... ADMIN_TOKEN=... docker compose -f stack.yaml up
services:
  coordinator:
    image: ci-coordinator
    build: { context: ../.., dockerfile: deploy/images/coordinator.Dockerfile }
    environment:
      CI_COORDINATOR_EXTERNAL_URL: ${COORDINATOR_URL:-http://localhost:8080}
      CI_COORDINATOR_ROOT_TOKEN: ${ROOT_TOKEN:?a secret for the administrator}
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["coordinator:/data"]
    restart: unless-stopped
    stop_grace_period: 45s

  setup:
    image: ci-coordinator
    pull_policy: never
    entrypoint: [sh, /create-runner.sh, "http://coordinator:8080", /data/upstream.token]
    environment:
      ROOT_TOKEN: ${ROOT_TOKEN}
    volumes: ["./create-runner.sh:/create-runner.sh:ro", "token:/data"]
    healthcheck: { disable: true }
    depends_on:
      coordinator: { condition: service_healthy }

  router:
    image: ci-router
    build: { context: ../.., dockerfile: deploy/images/router.Dockerfile }
    environment:
      CI_ROUTER_CONFIG: /etc/ci-router/router.toml
      CI_ROUTER_ADMIN_LISTEN: 0.0.0.0:8091
      CI_ROUTER_ADMIN_TOKEN: ${ADMIN_TOKEN:?a secret for the dashboard}
      RUNNER_TOKEN: ${RUNNER_TOKEN:?a secret for the runners}
    ports: ["127.0.0.1:8091:8091"]
    volumes: ["./router.toml:/etc/ci-router/router.toml:ro", "token:/run/token:ro", "router:/data"]
    networks: [default, runners]
    restart: unless-stopped
    stop_grace_period: 90s
    depends_on:
      setup: { condition: service_completed_successfully }

  # It shares a network with the router alone: clones, logs and artifacts all go through that.
  runner:
    image: gitlab/gitlab-runner:${RUNNER_VERSION:-latest}
    command: [run-single, --executor=shell, --builds-dir=/tmp/builds, "--url=http://router:8090"]
    environment:
      CI_SERVER_TOKEN: ${RUNNER_TOKEN}
    networks: [runners]
    restart: unless-stopped
    depends_on:
      router: { condition: service_healthy }

networks:
  runners:

volumes:
  coordinator:
  router:
  token:
