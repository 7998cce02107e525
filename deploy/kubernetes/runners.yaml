# Official runners that each run one job at a time. keda.yaml sets how many there are.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: runners
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: runners }
  template:
    metadata:
      labels: { app.kubernetes.io/name: runners }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # A runner that is scaled away finishes its job first, so this covers the longest job.
      terminationGracePeriodSeconds: 3600
      containers:
        - name: runner
          # This image stops with SIGQUIT, which lets the job finish.
          image: gitlab/gitlab-runner:latest
          args: [run-single, --executor=shell, --builds-dir=/tmp/builds, "--url=http://ci-router:8090"]
          env:
            - name: CI_SERVER_TOKEN
              valueFrom:
                secretKeyRef: { name: ci-router, key: RUNNER_TOKEN }
          resources:
            requests: { cpu: "1", memory: 1Gi }
