# Two coordinators on PostgreSQL and three routers on Redis, behind one nginx: the coordinators at
# http://localhost:8080, and the routers at port 8090 for runners with RUNNER_TOKEN.
# Set ROOT_TOKEN, RUNNER_TOKEN, ADMIN_TOKEN, DATABASE_PASSWORD, ROUTER_KEY and COORDINATOR_KEY
# (`openssl rand -hex 32` suits them all), then: docker compose -f replicas.yaml up
services:
  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: ci
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD:?a secret for PostgreSQL}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck: { test: [CMD, pg_isready, --host=127.0.0.1, --username=ci], interval: 5s }
    restart: unless-stopped

  # What the routers acknowledge is only as durable as Redis makes it.
  redis:
    image: redis:7
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
    healthcheck: { test: [CMD, redis-cli, ping], interval: 5s }
    restart: unless-stopped

  coordinator:
    image: ci-coordinator
    build: { context: ../.., dockerfile: deploy/images/coordinator.Dockerfile }
    deploy: { replicas: 2 }
    environment:
      CI_COORDINATOR_EXTERNAL_URL: ${COORDINATOR_URL:-http://localhost:8080}
      CI_COORDINATOR_ROOT_TOKEN: ${ROOT_TOKEN:?a secret for the administrator}
      CI_COORDINATOR_SECRET_KEY: ${COORDINATOR_KEY:?64 hex digits}
      CI_COORDINATOR_DATABASE_URL: postgres://ci:${DATABASE_PASSWORD}@postgres/ci
      CI_COORDINATOR_REDIS_URL: redis://redis
    # Shared by the replicas: repositories, logs and artifacts.
    volumes: ["coordinator:/data"]
    restart: unless-stopped
    stop_grace_period: 45s
    depends_on:
      postgres: { condition: service_healthy }
      redis: { condition: service_healthy }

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
    deploy: { replicas: 3 }
    environment:
      CI_ROUTER_CONFIG: /etc/ci-router/router.toml
      CI_ROUTER_REDIS_URL: redis://redis
      CI_ROUTER_SECRET_KEY: ${ROUTER_KEY:?64 hex digits}
      CI_ROUTER_ADMIN_LISTEN: 0.0.0.0:8091
      CI_ROUTER_ADMIN_TOKEN: ${ADMIN_TOKEN:?a secret for the dashboard}
      RUNNER_TOKEN: ${RUNNER_TOKEN:?a secret for the runners}
    volumes: ["./router.toml:/etc/ci-router/router.toml:ro", "token:/run/token:ro"]
    restart: unless-stopped
    stop_grace_period: 90s
    depends_on:
      setup: { condition: service_completed_successfully }

  balancer:
    image: nginx:stable
    ports: ["127.0.0.1:8080:8080", "8090:8090", "127.0.0.1:8091:8091"]
    volumes: ["./nginx.conf:/etc/nginx/nginx.conf:ro"]
    restart: unless-stopped
    depends_on:
      router: { condition: service_healthy }

volumes:
  coordinator:
  postgres:
  redis:
  token:
