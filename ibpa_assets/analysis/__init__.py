"""The steps from logs to a decision, written once.

`analysing` calls them in order, and reads from top to bottom. Each Dagster asset calls one of the
same `steps`, so every surface gives the same answer.
"""
