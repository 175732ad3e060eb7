"""MLflow: a run for each curve fit and comparison, and the registry of plans."""
