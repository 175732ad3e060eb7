-- Dagster and MLflow each have a table named runs, so each needs its own database.
CREATE DATABASE dagster;
CREATE DATABASE mlflow;
