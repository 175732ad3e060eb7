"""Python's garbage collector, in processes that are ibpa's own."""

import atexit
import gc

_OBJECTS_BETWEEN_COLLECTIONS = 50_000  # Python's own is 700


def collect_garbage_less() -> None:
    """Imports make millions of lasting objects, which would be scanned again and again."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or the interpreter scans them several times more as it exits
