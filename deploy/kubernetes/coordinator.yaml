# One coordinator on its own volume. First:
#   kubectl create secret generic ci-coordinator --from-literal=CI_COORDINATOR_ROOT_TOKEN=glpat-...
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ci-coordinator
spec:
  serviceName: ci-coordinator
  replicas: 1
  selector:
    matchLabels: { app.kubernetes.io/name: ci-coordinator }
  template:
    metadata:
      labels: { app.kubernetes.io/name: ci-coordinator }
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
      containers:
        - name: coordinator
          image: ci-coordinator:0.1.0
          args: [serve, "--external-url=http://ci-coordinator:8080", --log-format=json]
          envFrom:
            - secretRef: { name: ci-coordinator }
          ports:
            - { name: http, containerPort: 8080 }
          startupProbe:
            httpGet: { path: /-/liveness, port: http }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /-/liveness, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /-/readiness, port: http }
            periodSeconds: 5
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 4Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 100Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: ci-coordinator
spec:
  selector: { app.kubernetes.io/name: ci-coordinator }
  ports:
    - { name: http, port: 8080, targetPort: http }
