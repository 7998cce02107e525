# Prometheus alert rules. The two that use `up` expect the scrape jobs to be named ci-router and ci-coordinator.
# Replicas of one router share a `job` label; give each separate router its own.
groups:
  - name: ci-router
    rules:
      - alert: CiRouterDown
        expr: up{job=~"ci-router.*"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The router at {{ $labels.instance }} does not answer."
      - alert: CiRouterNoLeader
        expr: sum by (job) (ci_router_leader) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No replica dispatches. Check Redis, or the disk of data_dir.
      - alert: CiRouterUpstreamDown
        expr: max by (job, upstream) (ci_router_upstream_up) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Upstream {{ $labels.upstream }} does not answer. Logs and results are kept until its job tokens expire."
      - alert: CiRouterUpstreamRefuses
        expr: sum by (job, upstream) (increase(ci_router_upstream_errors_total{kind="forbidden"}[3m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Upstream {{ $labels.upstream }} refuses the router. Run `ci-router check`."
      - alert: CiRouterUpstreamThrottles
        expr: sum by (job, upstream) (increase(ci_router_upstream_errors_total{kind="throttled"}[5m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Upstream {{ $labels.upstream }} keeps answering 429. Lower claims_per_minute, or raise its limits."
      - alert: CiRouterWorkLost
        expr: >-
          sum by (job, upstream) (increase(ci_router_lost_results_total[15m])) > 0
          or sum by (job, upstream) (increase(ci_router_lost_log_bytes_total[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "Upstream {{ $labels.upstream }} no longer took a log or a result. The router's log names the jobs."
      - alert: CiRouterSpoolFilling
        expr: max by (job) (ci_router_undelivered_log_bytes / ci_router_undelivered_log_limit_bytes) > 0.5
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Undelivered logs take {{ $value | humanizePercentage }} of max_spool."
      - alert: CiRouterGroupHasNoRunners
        expr: >-
          max by (job, group) (ci_router_group_queued_jobs) > 0
          and max by (job, group) (max_over_time(ci_router_group_waiting_runners[5m])) == 0
          and max by (job, group) (max_over_time(ci_router_group_running_jobs[5m])) == 0
          and max by (job, group) (ci_router_group_drained) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Jobs wait for group {{ $labels.group }}, and none of its runners is connected."
      - alert: CiRouterLongWait
        expr: max by (job) (ci_router_oldest_wait_seconds) > 1800
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A job has waited {{ $value | humanizeDuration }}. `ci-router queue` says why."
      - alert: CiRouterClaimsBlocked
        expr: avg by (job, upstream) (avg_over_time(ci_router_upstream_claims_blocked[10m])) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Runners are idle while max_held or lookahead stops claims from {{ $labels.upstream }}."
      - alert: CiRouterOffersExpire
        expr: >-
          sum by (job, group) (rate(ci_router_offers_lost_total{cause="expired"}[10m]))
          / sum by (job, group) (rate(ci_router_offers_total[10m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the offers to group {{ $labels.group }} expire."
      - alert: CiRouterRuleFails
        expr: sum by (job, rule) (increase(ci_router_rule_failures_total[10m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.rule }} fails on jobs. The router's log has the error."
      - alert: CiRouterEgressFails
        expr: >-
          sum by (job) (rate(ci_router_egress_requests_total{outcome="failed"}[10m]))
          / sum by (job) (rate(ci_router_egress_requests_total{outcome=~"failed|relayed"}[10m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the jobs' git, artifact and API requests fail in the router."
      - alert: CiRouterLeftPaused
        expr: max by (job) (ci_router_paused) == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: Dispatch is still paused. `ci-router resume` starts it again.

  - name: ci-coordinator
    rules:
      - alert: CiCoordinatorDown
        expr: up{job=~"ci-coordinator.*"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The coordinator at {{ $labels.instance }} does not answer."
      - alert: CiCoordinatorErrors
        expr: >-
          sum by (job) (rate(ci_coordinator_http_requests_total{status=~"5.."}[5m]))
          / sum by (job) (rate(ci_coordinator_http_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the coordinator's requests fail."
      - alert: CiCoordinatorWorkerFails
        expr: sum by (job, worker) (increase(ci_coordinator_worker_failures_total[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The background worker {{ $labels.worker }} keeps failing. The coordinator's log has the error."
