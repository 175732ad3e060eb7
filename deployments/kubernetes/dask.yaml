apiVersion: apps/v1
kind: Deployment
metadata:
  name: dask-scheduler
spec:
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app: dask-scheduler }
  template:
    metadata:
      labels: { app: dask-scheduler }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: dask-scheduler
          image: ibpa:0.1.0
          command:
            - dask
            - scheduler
            - --host=0.0.0.0
            - --port=8786
            - --no-dashboard
            - --dashboard-address=0.0.0.0:8787
          startupProbe:
            httpGet: { path: /health, port: 8787 }
            timeoutSeconds: 20
            failureThreshold: 30
          readinessProbe:
            httpGet: { path: /health, port: 8787 }
            timeoutSeconds: 20
            periodSeconds: 30
          resources:
            requests: { cpu: 250m, memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
---
apiVersion: v1
kind: Service
metadata:
  name: dask-scheduler
spec:
  selector: { app: dask-scheduler }
  ports:
    - port: 8786
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dask-worker
spec:
  replicas: 2
  selector:
    matchLabels: { app: dask-worker }
  template:
    metadata:
      labels: { app: dask-worker }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: dask-worker
          image: ibpa:0.1.0
          command:
            - dask
            - worker
            - tcp://dask-scheduler:8786
            - --host=0.0.0.0
            - --nthreads=1
            - --memory-limit=4GiB
            - --no-dashboard
            - --dashboard-address=0.0.0.0:8789
          startupProbe:
            httpGet: { path: /health, port: 8789 }
            timeoutSeconds: 20
            failureThreshold: 30
          livenessProbe:
            httpGet: { path: /health, port: 8789 }
            timeoutSeconds: 20
            periodSeconds: 30
          resources:
            requests: { cpu: "1", memory: 4Gi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
