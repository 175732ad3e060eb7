apiVersion: apps/v1
kind: Deployment
metadata:
  name: mlflow
spec:
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app: mlflow }
  template:
    metadata:
      labels: { app: mlflow }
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
        - name: mlflow
          image: ibpa:0.1.0
          command:
            - mlflow
            - server
            - --host=0.0.0.0
            - --port=5000
            - --workers=1
            - --backend-store-uri=postgresql+psycopg2://ibpa@postgres:5432/mlflow
            - --artifacts-destination=/data/mlflow
            - --allowed-hosts=mlflow:5000,localhost:*,127.0.0.1:*
          env:
            - { name: MLFLOW_SERVER_ENABLE_JOB_EXECUTION, value: "false" }
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: { name: ibpa, key: POSTGRES_PASSWORD }
          volumeMounts:
            - { name: mlflow, mountPath: /data/mlflow }
          startupProbe:
            httpGet: { path: /health, port: 5000 }
            timeoutSeconds: 20
            failureThreshold: 30
          readinessProbe:
            httpGet: { path: /health, port: 5000 }
            timeoutSeconds: 20
            periodSeconds: 30
          resources:
            requests: { cpu: 250m, memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
      volumes:
        - name: mlflow
          persistentVolumeClaim: { claimName: mlflow }
---
apiVersion: v1
kind: Service
metadata:
  name: mlflow
spec:
  selector: { app: mlflow }
  ports:
    - port: 5000
