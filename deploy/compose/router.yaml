# The router alone, in front of your GitLab. Runners keep their token and change their url to port 8090.
#   GITLAB_URL=https://gitlab.example.com RUNNER_TOKEN=glrt-... ADMIN_TOKEN=... docker compose -f router.yaml up
services:
  router:
    image: ci-router
    build: { context: ../.., dockerfile: deploy/images/router.Dockerfile }
    environment:
      CI_ROUTER_URL: ${GITLAB_URL:?the address of GitLab}
      CI_ROUTER_TOKEN: ${RUNNER_TOKEN:?the token of a runner on it}
      CI_ROUTER_ADMIN_LISTEN: 0.0.0.0:8091
      CI_ROUTER_ADMIN_TOKEN: ${ADMIN_TOKEN:?a secret for the dashboard}
    ports: ["8090:8090", "127.0.0.1:8091:8091"]
    volumes: ["data:/data"]
    read_only: true
    cap_drop: [ALL]
    restart: unless-stopped
    # Longer than shutdown_timeout, so that held jobs are handed back.
    stop_grace_period: 90s

volumes:
  data:
