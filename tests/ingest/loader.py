"""A load and a publication in a process of its own, with a mishap on request.

Usage: HOME BIDS [kill N | disk BYTES]. The report holds the sum of the bids, so that a release
whose files do not belong together shows.
"""

import itertools
import os
import resource
import signal
import sys

from ibpa_assets.ingest import load_logs, loading
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse import Home, open_warehouse, publish, publishing

KILL_POINTS = [(os, "rename"), (os, "replace"), (loading, "load_bids"), (publishing, "_copy")]


def load_and_publish(root, bids):
    home = Home(root)
    with open_warehouse(home) as con:
        load_logs(con, home, Settings(bids=bids, segment_by="site"))
        con.execute("CREATE OR REPLACE TABLE total AS SELECT sum(bid)::INT AS total FROM bids")
        publish(home, con, {"report.html": b"%d" % con.execute("FROM total").fetchone()})


def kill_after(steps):
    """Die straight after the given number of steps that leave something on disk."""
    count = itertools.count(1)

    def fatal(function):
        def step(*arguments, **keywords):
            result = function(*arguments, **keywords)
            if next(count) == steps:
                os.kill(os.getpid(), signal.SIGKILL)
            return result

        return step

    for module, name in KILL_POINTS:
        setattr(module, name, fatal(getattr(module, name)))


if __name__ == "__main__":
    root, bids, *mishap = sys.argv[1:]
    if mishap[:1] == ["kill"]:
        kill_after(int(mishap[1]))
    elif mishap:
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(mishap[1]),) * 2)
    try:
        load_and_publish(root, bids)
    except OSError as error:
        sys.exit(f"OSError: {error}")
