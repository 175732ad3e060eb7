# Dagster's code location. Every run happens here, and nothing else writes to the home.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: pipeline
spec:
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app: pipeline }
  template:
    metadata:
      labels: { app: pipeline }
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
        - name: pipeline
          image: ibpa:0.1.0
          command:
            - dagster
            - api
            - grpc
            - --host=0.0.0.0
            - --port=4000
            - --module-name=ibpa_assets.defs.definitions
          env:
            - { name: DAGSTER_HOME, value: /data/dagster }
            - { name: DAGSTER_POSTGRES_URL, value: "postgresql+psycopg2://ibpa@postgres:5432/dagster" }
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: { name: ibpa, key: POSTGRES_PASSWORD }
            # Set this to /data/input/ibpa.toml once that file is on the input volume.
            - { name: IBPA_CONFIG, value: "" }
            - { name: IBPA_MLFLOW_URL, value: "http://127.0.0.1:5000" }
            - { name: IBPA_SCHEDULER, value: "tcp://dask-scheduler:8786" }
            - { name: MLFLOW_TRACKING_URI, value: "http://mlflow:5000" }
          volumeMounts:
            - { name: home, mountPath: /data/home }
            - { name: input, mountPath: /data/input }
            - { name: auction, mountPath: /data/auction, readOnly: true }
            - { name: dagster, mountPath: /data/dagster }
            - { name: config, mountPath: /data/dagster/dagster.yaml, subPath: dagster.yaml }
            - { name: config, mountPath: /data/dagster/workspace.yaml, subPath: workspace.yaml }
          startupProbe:
            exec: { command: [dagster, api, grpc-health-check, --host=127.0.0.1, --port=4000] }
            timeoutSeconds: 20
            failureThreshold: 30
          readinessProbe:
            exec: { command: [dagster, api, grpc-health-check, --host=127.0.0.1, --port=4000] }
            timeoutSeconds: 20
            periodSeconds: 30
          resources:
            requests: { cpu: "1", memory: 6Gi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
        # Hands each new plan to the auction servers, which cannot mount the home.
        - name: plan-copier
          image: ibpa:0.1.0
          command:
            - sh
            - -c
            - >-
              while true; do
              if [ -e /data/home/plan.ibpa ] && ! cmp -s /data/home/plan.ibpa /data/plan/plan.ibpa;
              then cp -fL /data/home/plan.ibpa /data/plan/.next && sync /data/plan/.next
              && mv -f /data/plan/.next /data/plan/plan.ibpa; fi;
              sleep 1; done
          volumeMounts:
            - { name: home, mountPath: /data/home, readOnly: true }
            - { name: plan, mountPath: /data/plan }
          resources:
            requests: { cpu: 10m, memory: 16Mi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
      volumes:
        - name: plan
          persistentVolumeClaim: { claimName: plan }
        - name: auction
          persistentVolumeClaim: { claimName: auction }
        - name: home
          persistentVolumeClaim: { claimName: home }
        - name: input
          persistentVolumeClaim: { claimName: input }
        - name: dagster
          persistentVolumeClaim: { claimName: dagster }
        - name: config
          configMap: { name: dagster }
---
apiVersion: v1
kind: Service
metadata:
  name: pipeline
spec:
  selector: { app: pipeline }
  ports:
    - port: 4000
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dagster-webserver
spec:
  replicas: 1
  selector:
    matchLabels: { app: dagster-webserver }
  template:
    metadata:
      labels: { app: dagster-webserver }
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
        - name: dagster-webserver
          image: ibpa:0.1.0
          command:
            - dagster-webserver
            - --host=0.0.0.0
            - --port=3000
            - --workspace=/data/dagster/workspace.yaml
          env:
            - { name: DAGSTER_HOME, value: /data/dagster }
            - { name: DAGSTER_POSTGRES_URL, value: "postgresql+psycopg2://ibpa@postgres:5432/dagster" }
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: { name: ibpa, key: POSTGRES_PASSWORD }
          volumeMounts:
            - { name: dagster, mountPath: /data/dagster }
            - { name: config, mountPath: /data/dagster/dagster.yaml, subPath: dagster.yaml }
            - { name: config, mountPath: /data/dagster/workspace.yaml, subPath: workspace.yaml }
          startupProbe:
            httpGet: { path: /server_info, port: 3000 }
            timeoutSeconds: 20
            failureThreshold: 30
          readinessProbe:
            httpGet: { path: /server_info, port: 3000 }
            timeoutSeconds: 20
            periodSeconds: 30
          resources:
            requests: { cpu: 250m, memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
      volumes:
        - name: dagster
          persistentVolumeClaim: { claimName: dagster }
        - name: config
          configMap: { name: dagster }
---
apiVersion: v1
kind: Service
metadata:
  name: dagster-webserver
spec:
  selector: { app: dagster-webserver }
  ports:
    - port: 3000
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dagster-daemon
spec:
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app: dagster-daemon }
  template:
    metadata:
      labels: { app: dagster-daemon }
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
        - name: dagster-daemon
          image: ibpa:0.1.0
          command:
            - dagster-daemon
            - run
            - --workspace=/data/dagster/workspace.yaml
          env:
            - { name: DAGSTER_HOME, value: /data/dagster }
            - { name: DAGSTER_POSTGRES_URL, value: "postgresql+psycopg2://ibpa@postgres:5432/dagster" }
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: { name: ibpa, key: POSTGRES_PASSWORD }
          volumeMounts:
            - { name: dagster, mountPath: /data/dagster }
            - { name: config, mountPath: /data/dagster/dagster.yaml, subPath: dagster.yaml }
            - { name: config, mountPath: /data/dagster/workspace.yaml, subPath: workspace.yaml }
          startupProbe:
            exec: { command: [dagster-daemon, liveness-check] }
            timeoutSeconds: 20
            failureThreshold: 30
          livenessProbe:
            exec: { command: [dagster-daemon, liveness-check] }
            timeoutSeconds: 20
            periodSeconds: 30
          resources:
            requests: { cpu: 250m, memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
      volumes:
        - name: dagster
          persistentVolumeClaim: { claimName: dagster }
        - name: config
          configMap: { name: dagster }
