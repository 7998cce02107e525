# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
tests:
  - name: a failover is quiet, and a lasting lack of a leader is not
    interval: 1m
    input_series:
      - { series: 'ci_router_leader{job="ci-router",instance="a"}', values: 1 1 0 0 0 0 0 0 0 }
      - { series: 'ci_router_leader{job="ci-router",instance="b"}', values: 0 0 0 1 1 1 0 0 0 }
    alert_rule_test:
      - { eval_time: 3m, alertname: CiRouterNoLeader, exp_alerts: [] }
      - eval_time: 8m
        alertname: CiRouterNoLeader
        exp_alerts:
          - exp_labels: { severity: critical, job: ci-router }
            exp_annotations: { summary: "No replica dispatches. Check Redis, or the disk of data_dir." }

  - name: a group with no runners is told from a busy one and a drained one
    interval: 1m
    input_series:
      - { series: 'ci_router_group_queued_jobs{group="empty"}', values: 5+0x20 }
      - { series: 'ci_router_group_waiting_runners{group="empty"}', values: 0+0x20 }
      - { series: 'ci_router_group_running_jobs{group="empty"}', values: 0+0x20 }
      - { series: 'ci_router_group_drained{group="empty"}', values: 0+0x20 }
      - { series: 'ci_router_group_queued_jobs{group="busy"}', values: 5+0x20 }
      - { series: 'ci_router_group_waiting_runners{group="busy"}', values: 0+0x20 }
      - { series: 'ci_router_group_running_jobs{group="busy"}', values: 9+0x20 }
      - { series: 'ci_router_group_drained{group="busy"}', values: 0+0x20 }
      - { series: 'ci_router_group_queued_jobs{group="drained"}', values: 5+0x20 }
      - { series: 'ci_router_group_waiting_runners{group="drained"}', values: 0+0x20 }
      - { series: 'ci_router_group_running_jobs{group="drained"}', values: 0+0x20 }
      - { series: 'ci_router_group_drained{group="drained"}', values: 1+0x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: CiRouterGroupHasNoRunners
        exp_alerts:
          - exp_labels: { severity: warning, group: empty }
            exp_annotations: { summary: "Jobs wait for group empty, and none of its runners is connected." }

  - name: the first lost result alerts
    interval: 1m
    input_series:
      - { series: 'ci_router_lost_results_total{upstream="main"}', values: 0 0 0 1 1 }
    alert_rule_test:
      - { eval_time: 2m, alertname: CiRouterWorkLost, exp_alerts: [] }
      - eval_time: 4m
        alertname: CiRouterWorkLost
        exp_alerts:
          - exp_labels: { severity: warning, upstream: main }
            exp_annotations: { summary: "Upstream main no longer took a log or a result. The router's log names the jobs." }
