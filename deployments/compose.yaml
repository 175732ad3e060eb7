# The whole platform on one machine. docs/how-to/operations.md says how to start and run it.
name: ibpa

x-ibpa: &ibpa
  image: ibpa:${IBPA_TAG:-0.1.0}
  pull_policy: never
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-dagster-environment: &dagster-environment
  DAGSTER_HOME: /data/dagster
  # The driver is named because SQLAlchemy 2.1 defaults to one that dagster-postgres lacks.
  DAGSTER_POSTGRES_URL: postgresql+psycopg2://ibpa@postgres:5432/dagster
  PGPASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD in deployments/.env}

x-dagster-configs: &dagster-configs
  - { source: dagster, target: /data/dagster/dagster.yaml }
  - { source: workspace, target: /data/dagster/workspace.yaml }

x-health: &health
  interval: 30s
  timeout: 20s
  retries: 3
  start_period: 2m

x-fetch: &fetch import sys, urllib.request as r; r.build_opener(r.ProxyHandler({})).open(sys.argv[1])

services:
  postgres:
    image: postgres:15-bookworm
    user: postgres
    restart: unless-stopped
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    command: [postgres, -h, 0.0.0.0, -p, "5432"]
    environment:
      PGDATA: /var/lib/postgresql/data/cluster
      POSTGRES_USER: ibpa
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD in deployments/.env}
    configs:
      - { source: postgres-init, target: /docker-entrypoint-initdb.d/databases.sql }
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      <<: *health
      test: [CMD, pg_isready, -h, 127.0.0.1, -p, "5432", -U, ibpa]

  mlflow:
    <<: *ibpa
    command:
      - mlflow
      - server
      - --host=0.0.0.0
      - --port=5000
      - --workers=1
      - --backend-store-uri=postgresql+psycopg2://ibpa@postgres:5432/mlflow
      - --artifacts-destination=/data/mlflow
      - --allowed-hosts=mlflow:5000,localhost:*,127.0.0.1:*
    environment:
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
      PGPASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD in deployments/.env}
    ports: ["127.0.0.1:5000:5000"]
    volumes: ["mlflow:/data/mlflow"]
    depends_on:
      postgres: { condition: service_healthy }
    healthcheck:
      <<: *health
      test: [CMD, python, -c, *fetch, "http://127.0.0.1:5000/health"]

  # Dask runs any code that it is sent, so its ports are never published.
  dask-scheduler:
    <<: *ibpa
    command:
      [dask, scheduler, --host=0.0.0.0, --port=8786, --no-dashboard, "--dashboard-address=0.0.0.0:8787"]
    healthcheck:
      <<: *health
      test: [CMD, python, -c, *fetch, "http://127.0.0.1:8787/health"]

  dask-worker:
    <<: *ibpa
    command:
      - dask
      - worker
      - tcp://dask-scheduler:8786
      - --host=0.0.0.0
      - --nthreads=1
      - --memory-limit=4GiB
      - --no-dashboard
      - --dashboard-address=0.0.0.0:8789
    deploy:
      replicas: 2
    depends_on:
      dask-scheduler: { condition: service_healthy }
    healthcheck:
      <<: *health
      test: [CMD, python, -c, *fetch, "http://127.0.0.1:8789/health"]

  # Dagster's code location. Every run happens here, and nothing else writes to the home.
  pipeline:
    <<: *ibpa
    build:
      context: ..
      dockerfile: deployments/Dockerfile
    command: [dagster, api, grpc, --host=0.0.0.0, --port=4000, --module-name=ibpa_assets.defs.definitions]
    environment:
      <<: *dagster-environment
      IBPA_CONFIG: ${IBPA_INPUT:+/data/input/ibpa.toml}
      IBPA_MLFLOW_URL: http://127.0.0.1:5000
      IBPA_SCHEDULER: tcp://dask-scheduler:8786
      MLFLOW_TRACKING_URI: http://mlflow:5000
    configs: *dagster-configs
    volumes:
      - home:/data/home
      - dagster:/data/dagster
      - auction:/data/auction:ro
      - ${IBPA_INPUT:-../examples}:/data/input:ro
    depends_on:
      postgres: { condition: service_healthy }
      mlflow: { condition: service_healthy }
      dask-worker: { condition: service_healthy }
    healthcheck:
      <<: *health
      test: [CMD, dagster, api, grpc-health-check, --host=127.0.0.1, --port=4000]

  dagster-webserver:
    <<: *ibpa
    command: [dagster-webserver, --host=0.0.0.0, --port=3000, --workspace=/data/dagster/workspace.yaml]
    environment: *dagster-environment
    configs: *dagster-configs
    ports: ["127.0.0.1:3000:3000"]
    volumes: ["dagster:/data/dagster"]
    depends_on:
      pipeline: { condition: service_healthy }
    healthcheck:
      <<: *health
      test: [CMD, python, -c, *fetch, "http://127.0.0.1:3000/server_info"]

  dagster-daemon:
    <<: *ibpa
    command: [dagster-daemon, run, --workspace=/data/dagster/workspace.yaml]
    environment: *dagster-environment
    configs: *dagster-configs
    volumes: ["dagster:/data/dagster"]
    depends_on:
      pipeline: { condition: service_healthy }
    healthcheck:
      <<: *health
      test: [CMD, dagster-daemon, liveness-check]

  auction:
    <<: *ibpa
    command:
      - sh
      - -c
      - >-
        [ -e /data/home/plan.ibpa ] || echo "Waiting for the first plan.";
        until [ -e /data/home/plan.ibpa ]; do sleep 1; done;
        exec ibpa serve /data/home/plan.ibpa --host=0.0.0.0 --port=8000
        --standing-bids=/data/auction/standing-bids.json --log=/data/auction/decisions
    environment:
      IBPA_SECRET: ${IBPA_SECRET:?Set IBPA_SECRET in deployments/.env}
      IBPA_TOKEN: ${IBPA_TOKEN:?Set IBPA_TOKEN in deployments/.env}
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["home:/data/home:ro", "auction:/data/auction"]
    stop_grace_period: 20s
    healthcheck:
      <<: *health
      test: [CMD, python, -c, *fetch, "http://127.0.0.1:8000/health"]

configs:
  dagster: { file: dagster.yaml }
  workspace: { file: workspace.yaml }
  postgres-init: { file: postgres-init.sql }

volumes:
  auction:
  dagster:
  home:
  mlflow:
  postgres:
