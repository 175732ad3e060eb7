# The same services as compose.yaml: kubectl apply -k deployments
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ibpa

images:
  # Point this at the registry that you pushed the image to.
  - { name: ibpa, newName: ibpa, newTag: 0.1.0 }

resources:
  - kubernetes/namespace.yaml
  - kubernetes/storage.yaml
  - kubernetes/postgres.yaml
  - kubernetes/mlflow.yaml
  - kubernetes/dask.yaml
  - kubernetes/dagster.yaml
  - kubernetes/auction.yaml

configMapGenerator:
  - { name: dagster, files: [dagster.yaml, workspace.yaml] }
  - { name: postgres-init, files: [postgres-init.sql] }

secretGenerator:
  - { name: ibpa, envs: [.env] }
