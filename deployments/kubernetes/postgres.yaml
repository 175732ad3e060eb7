apiVersion: apps/v1
kind: Deployment
metadata:
  name: postgres
spec:
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app: postgres }
  template:
    metadata:
      labels: { app: postgres }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: postgres
          image: postgres:15-bookworm
          args:
            - postgres
            - -h
            - 0.0.0.0
            - -p
            - "5432"
          env:
            - { name: PGDATA, value: /var/lib/postgresql/data/cluster }
            - { name: POSTGRES_USER, value: ibpa }
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: { name: ibpa, key: POSTGRES_PASSWORD }
          volumeMounts:
            - { name: postgres, mountPath: /var/lib/postgresql/data }
            - { name: init, mountPath: /docker-entrypoint-initdb.d }
          startupProbe:
            exec: { command: [pg_isready, -h, 127.0.0.1, -p, "5432", -U, ibpa] }
            timeoutSeconds: 20
            failureThreshold: 30
          readinessProbe:
            exec: { command: [pg_isready, -h, 127.0.0.1, -p, "5432", -U, ibpa] }
            timeoutSeconds: 20
            periodSeconds: 30
          resources:
            requests: { cpu: 250m, memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
      volumes:
        - name: postgres
          persistentVolumeClaim: { claimName: postgres }
        - name: init
          configMap: { name: postgres-init }
---
apiVersion: v1
kind: Service
metadata:
  name: postgres
spec:
  selector: { app: postgres }
  ports:
    - port: 5432
