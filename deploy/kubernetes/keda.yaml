# One runner for each job of the group "default" that waits or runs, from a Prometheus that scrapes the routers.
# The router sees waiting jobs only on a two-phase server, or with a lookahead. Without either, keep
# minReplicaCount above 0: no job is claimed until a runner asks.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: runners
spec:
  scaleTargetRef:
    name: runners
  minReplicaCount: 0
  maxReplicaCount: 100
  pollingInterval: 5
  cooldownPeriod: 300
  triggers:
    - type: prometheus
      metricType: AverageValue
      metadata:
        serverAddress: http://prometheus-operated.monitoring:9090
        query: max(ci_router_group_runnable_jobs{group="default"} + ci_router_group_running_jobs{group="default"})
        threshold: "1"
