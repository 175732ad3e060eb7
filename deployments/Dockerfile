# One image for every service but PostgreSQL. From the repository's root:
#   docker build -f deployments/Dockerfile -t ibpa:0.1.0 .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/ibpa \
    && /opt/ibpa/bin/pip install --no-cache-dir --constraint constraints.txt ".[postgres]"

FROM python:3.11-slim-bookworm
COPY --from=build /opt/ibpa /opt/ibpa
# A new volume takes its owner from the folder that it is mounted on.
RUN groupadd --gid 10001 ibpa \
    && useradd --uid 10001 --gid ibpa --create-home ibpa \
    && install -d -o ibpa -g ibpa /data/home /data/dagster /data/mlflow /data/auction
ENV PATH=/opt/ibpa/bin:$PATH
ENV PYTHONUNBUFFERED=1
ENV IBPA_HOME=/data/home
ENV MLFLOW_DISABLE_TELEMETRY=true
ENV MLFLOW_MODEL_CATALOG_URI=""
USER 10001:10001
WORKDIR /home/ibpa
CMD ["ibpa", "--help"]
