"""Reading five million arcs, and a tenth of that, beside pandas parsing the same file.

An argument such as "CSV" keeps only the formats with that in their name.
"""

import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas

from benchmarks.measure import show_table, timed
from torch_gsbog.io import read_graph

ARCS = 5_000_000
TARGET_SECONDS = 10


def write_arcs(path: Path, heading: str, line: str, arcs: int) -> None:
    """Random ends, five arcs a node: the worst order for looking names up."""
    random = np.random.default_rng(0)
    columns = [*random.integers(1, arcs // 5 + 1, (2, arcs)), *random.integers(1, 10**4, (2, arcs))]
    with path.open("w") as file:
        file.write(heading.format(nodes=arcs // 5, arcs=arcs))
        file.writelines(map(line.format, *(column.tolist() for column in columns)))


# The heading, an arc's line, and the peer, which only splits the columns and checks nothing.
FORMATS: dict[str, tuple[str, str, Callable[[Path], object]]] = {
    "DIMACS": (
        "p min {nodes} {arcs}\nn 1 5\nn 2 -5\n",
        "a {} {} 0 {} {}\n",
        partial(pandas.read_csv, sep=" ", skiprows=3, header=None),
    ),
    "CSV, numbered nodes": ("from,to,capacity,cost\n", "{},{},{},{}.25\n", pandas.read_csv),
    "CSV, named nodes": ("from,to,capacity,cost\n", "town {},town {},{},{}.25\n", pandas.read_csv),
}


def main(chosen: str = "") -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "arcs"
        for name, (heading, line, peer) in FORMATS.items():
            if chosen not in name:
                continue
            write_arcs(path, heading, line, ARCS // 10)
            tenth = timed(partial(read_graph, path), repeats=3)
            write_arcs(path, heading, line, ARCS)
            ours = timed(lambda: read_graph(path).num_edges, repeats=3, warm_up=False)
            assert ours.result == ARCS
            theirs = timed(lambda peer=peer: len(peer(path)), repeats=1, warm_up=False)
            verdict = "met" if ours.median <= TARGET_SECONDS else "MISSED"
            ratios = [f"{ours.median / other.median:.1f}×" for other in (theirs, tenth)]
            rows.append([name, ours, verdict, theirs, *ratios])
    columns = ["File", "read_graph", f"≤ {TARGET_SECONDS} s", "pandas", "÷ pandas", "÷ a tenth"]
    show_table("reading", columns, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
