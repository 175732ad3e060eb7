"""The steps of estimation on a loaded warehouse, which the assets and `ibpa.estimate` share.

Each step reads its upstream's tables through `arrays`, calls the estimator, writes its own tables,
and returns the estimator's findings.
"""
