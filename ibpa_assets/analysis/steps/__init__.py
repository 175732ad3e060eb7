"""Typed functions from earlier results and their own options to a result. None has side effects."""
