# The same services as compose.yaml: kubectl apply -k deployments
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ibpa

images:
  # Name your registry, and give each build a tag of its own, such as its commit. Under a tag that
  # is used again, nodes keep the old image and pods run different code.
  - { name: ibpa, newName: REGISTRY/ibpa, newTag: COMMIT }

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
