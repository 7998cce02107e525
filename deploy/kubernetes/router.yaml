# Routers as replicas on your Redis. First:
#   kubectl create secret generic ci-router --from-literal=UPSTREAM_TOKEN=glrt-... \
#     --from-literal=RUNNER_TOKEN=glrt-... --from-literal=CI_ROUTER_ADMIN_TOKEN=... \
#     --from-literal=CI_ROUTER_REDIS_URL=redis://... --from-literal=CI_ROUTER_SECRET_KEY=$(openssl rand -hex 32)
apiVersion: v1
kind: ConfigMap
metadata:
  name: ci-router
data:
  router.toml: |
    external_url = "http://ci-router:8090"

    [[upstreams]]
    name = "main"
    url = "https://gitlab.example.com"
    token_env = "UPSTREAM_TOKEN"

    [[runner_groups]]
    name = "default"
    token_env = "RUNNER_TOKEN"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ci-router
spec:
  replicas: 3
  strategy:
    rollingUpdate: { maxUnavailable: 0 }
  selector:
    matchLabels: { app.kubernetes.io/name: ci-router }
  template:
    metadata:
      labels: { app.kubernetes.io/name: ci-router }
    spec:
      automountServiceAccountToken: false
      # Kubernetes would otherwise add CI_ROUTER_* and CI_COORDINATOR_* variables of its own.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 90
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: ci-router }
      containers:
        - name: router
          image: ci-router:0.1.0
          args: [run, --config=/etc/ci-router/router.toml, "--admin-listen=0.0.0.0:8091", --log-format=json]
          envFrom:
            - secretRef: { name: ci-router }
          ports:
            - { name: runners, containerPort: 8090 }
            - { name: admin, containerPort: 8091 }
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 5
          # Time for the Service to stop sending new connections.
          lifecycle:
            preStop:
              exec: { command: [sleep, "5"] }
          resources:
            requests: { cpu: 250m, memory: 256Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: settings, mountPath: /etc/ci-router, readOnly: true }
            - { name: data, mountPath: /data }
      volumes:
        - name: settings
          configMap: { name: ci-router }
        - name: data
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: ci-router
  labels: { app.kubernetes.io/name: ci-router }
spec:
  selector: { app.kubernetes.io/name: ci-router }
  ports:
    - { name: runners, port: 8090, targetPort: runners }
    - { name: admin, port: 8091, targetPort: admin }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ci-router
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: ci-router }
