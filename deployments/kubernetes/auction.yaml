apiVersion: apps/v1
kind: Deployment
metadata:
  name: auction
spec:
  replicas: 2
  selector:
    matchLabels: { app: auction }
  template:
    metadata:
      labels: { app: auction }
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
        - name: auction
          image: ibpa:0.1.0
          command:
            - sh
            - -c
            - >-
              [ -e /data/home/plan.ibpa ] || echo "Waiting for the first plan.";
              until [ -e /data/home/plan.ibpa ]; do sleep 1; done;
              exec ibpa serve /data/home/plan.ibpa --host=0.0.0.0 --port=8000
              --standing-bids=/data/auction/standing-bids.json --log=/data/auction/decisions
          env:
            - name: IBPA_SECRET
              valueFrom:
                secretKeyRef: { name: ibpa, key: IBPA_SECRET }
            - name: IBPA_TOKEN
              valueFrom:
                secretKeyRef: { name: ibpa, key: IBPA_TOKEN }
          volumeMounts:
            - { name: plan, mountPath: /data/home, readOnly: true }
            - { name: auction, mountPath: /data/auction }
          # Keep answering until the Service has stopped sending requests here.
          lifecycle:
            preStop:
              exec: { command: [sleep, "5"] }
          startupProbe:
            httpGet: { path: /health, port: 8000 }
            timeoutSeconds: 20
            failureThreshold: 8640
          readinessProbe:
            httpGet: { path: /health, port: 8000 }
            timeoutSeconds: 20
            periodSeconds: 30
          resources:
            requests: { cpu: "1", memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
      volumes:
        - name: plan
          persistentVolumeClaim: { claimName: plan }
        - name: auction
          persistentVolumeClaim: { claimName: auction }
---
apiVersion: v1
kind: Service
metadata:
  name: auction
spec:
  selector: { app: auction }
  ports:
    - port: 8000
