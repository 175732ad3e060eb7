apiVersion: v1
kind: Namespace
metadata:
  name: ibpa
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
# Dagster, MLflow and Dask have no login, so only this namespace may reach them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: same-namespace
spec:
  podSelector: {}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
---
# The auction checks a token, so any pod in the cluster may call it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: auction
spec:
  podSelector:
    matchLabels: { app: auction }
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector: {}
      ports:
        - port: 8000
