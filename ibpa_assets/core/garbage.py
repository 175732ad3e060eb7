"""Python's garbage collector, in processes that are ibpa's own."""

import atexit
import gc

# New objects between collections of the young, those between collections of the middle-aged, and
# those between full ones. Python's own are 700, 10 and 10.
_THRESHOLDS = 50_000, 100, 1


def collect_garbage_less() -> None:
    """Imports make millions of lasting objects, which would be scanned again and again."""
    gc.set_threshold(*_THRESHOLDS)
    atexit.register(gc.freeze)  # or the interpreter scans them several times more as it exits
