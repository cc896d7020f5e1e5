"""Loading a large CSV table, against the time that Arrow takes to read it alone.

Run `python benchmarks/table_load.py [ROWS]`. Each figure comes from a fresh process, after its imports.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ACTIONS, OUTCOMES = 4, 5


def write(path, rows):
    """A random model with a cost column, sorted by state and action."""
    import numpy as np
    import pyarrow as pa
    from pyarrow import csv

    rng, states = np.random.default_rng(0), rows // (ACTIONS * OUTCOMES)
    row = np.arange(states * ACTIONS * OUTCOMES)
    columns = {
        "state": row // (ACTIONS * OUTCOMES),
        "action": row // OUTCOMES % ACTIONS,
        "next_state": rng.integers(states, size=len(row)),
        "probability": rng.dirichlet(np.ones(OUTCOMES), states * ACTIONS).ravel(),
        "cost": rng.random(len(row)).round(4),
    }
    csv.write_csv(pa.table(columns), path)


def load(tool, path):
    """Seconds for one load, and the bytes by which it raised the peak memory of this process."""
    import pandas  # noqa: F401  (Arrow imports it on its first conversion to NumPy)
    import pyarrow.compute  # noqa: F401
    from pyarrow import csv

    from ccmdp import read_table

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)

    before, began = peak(), time.perf_counter()
    if tool == "arrow":
        csv.read_csv(path)
    else:
        read_table(path, horizon=10, start=0)
    return time.perf_counter() - began, peak() - before


def _apart(*arguments):
    command = [sys.executable, __file__, *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


def measure(rows=5_000_000, repeats=5):
    """The best time of each tool, their ratio, and our peak memory at this size and at half of it."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        _apart("write", path, rows // 2)
        _, half_peak = _apart("load", "ccmdp", path)
        _apart("write", path, rows)
        runs = [[_apart("load", tool, path) for tool in ("ccmdp", "arrow")] for _ in range(repeats)]
        size = path.stat().st_size
    (seconds, peak), (reader_seconds, _) = map(min, zip(*runs, strict=True))
    return {
        "rows": rows,
        "file_bytes": size,
        "seconds": seconds,
        "reader_seconds": reader_seconds,
        "ratio": seconds / reader_seconds,
        "peak_bytes": peak,
        "peak_bytes_at_half_size": half_peak,
    }


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["write", path, rows]:
            print(json.dumps(write(path, int(rows))))
        case ["load", tool, path]:
            print(json.dumps(load(tool, path)))
        case sizes:
            print(json.dumps(measure(*map(int, sizes)), indent=2))
