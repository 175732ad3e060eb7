import subprocess
import sys

# Prints how many kernels the warm-up makes ready, and which of them a comparison compiles again.
PROGRAM = """
import gc
from numba.core.dispatcher import Dispatcher
from ibpa_assets.counterfactual import Study, compare, warm_up
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.synthetic import random_market

def ready():
    kernels = [x for x in gc.get_objects() if type(x) in Dispatcher.__subclasses__()]
    ours = [x for x in kernels if x.py_func.__module__.startswith("ibpa_assets")]
    return {(x.py_func.__name__, signature) for x in ours for signature in x.signatures}

warm_up.pricing_kernels()
warm_up.auction_kernels()
before = ready()
compare(random_market(0), Study(CurveSettings(levels=4), 100))
print(len(before), sorted({name for name, _ in ready() - before} & {name for name, _ in before}))
"""


def test_kernels_are_warmed_up_for_the_types_that_a_run_gives_them():
    run = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, check=True, text=True
    )
    ready, compiled_again = run.stdout.strip().split(" ", 1)
    assert int(ready) > 10 and compiled_again == "[]"
