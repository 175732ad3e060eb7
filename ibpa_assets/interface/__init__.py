"""The Python interface to logs: `ibpa.estimate` and its result."""
