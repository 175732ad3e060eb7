"""How far to trust an estimate: bootstrap intervals, a back-test and sensitivity to assumptions."""
