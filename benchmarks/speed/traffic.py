"""The traffic equilibrium beside AequilibraE's bi-conjugate Frank–Wolfe, on the same cores.

The peer is in the `traffic-peer` extra. `GSBOG_DATA` names a folder with the files under tntp/.
"""

import os
import statistics
import sys
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import torch
from torch_geometric.data import Data

from benchmarks.measure import show_table, timed
from torch_gsbog import assign_trips
from torch_gsbog.io import read_graph

# Beckmann's objective at the best flows that Transportation Networks for Research publishes.
OPTIMA = {
    "SiouxFalls": 4_231_335.287,
    "Anaheim": 1_286_032.171,
    "Winnipeg": 827_911.495,
    "ChicagoSketch": 17_313_018.739,
}
TOL, REPEATS = 1e-4, 3


def network(folder: Path, name: str) -> Data:
    with warnings.catch_warnings(action="ignore"):
        data = read_graph(folder / "tntp" / f"{name}_net.tntp")
    if name == "ChicagoSketch":
        data.cost = data.time + 0.04 * data.length + 0.02 * data.toll
    return data


def beckmann(data: Data, flow: Any) -> float:
    flow = torch.as_tensor(flow)
    delay = data.time * data.bpr_b * (flow / data.capacity) ** data.bpr_power
    return float(flow @ (data.cost + delay / (data.bpr_power + 1)))


def frank_wolfe(data: Data, optimum: float) -> tuple[float, float]:
    """The seconds until its relative gap is `TOL`, and until it first is that near the optimum.

    Only hindsight knows the second. Neither counts building its graph.
    """
    from aequilibrae import AequilibraeMatrix, Graph, TrafficAssignment, TrafficClass

    closed = "through" in data
    zones = int((~data.through).sum() if closed else data.trip_index.max() + 1)
    graph, (tail, head) = Graph(), data.edge_index.numpy() + 1
    links = {"link_id": 1 + np.arange(len(tail)), "a_node": tail, "b_node": head, "direction": 1}
    # It refuses a time of 0, and a power below 1, which these files have only where b is 0.
    values = {"time": data.time.clamp(min=1e-12), "power": data.bpr_power.clamp(min=1)}
    values |= {"capacity": data.capacity, "b": data.bpr_b, "fixed": data.cost - data.time}
    graph.network = pandas.DataFrame(links | {name: x.numpy() for name, x in values.items()})
    graph.prepare_graph(1 + np.arange(zones))
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(closed)
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=zones, matrix_names=["trips"], memory_only=True)
    matrix.index[:], matrix.matrices[:] = graph.centroids, 0
    matrix.matrices[(*data.trip_index.numpy(), 0)] = data.trips.numpy()
    matrix.computational_view(["trips"])
    cars = TrafficClass("cars", graph, matrix)
    cars.set_fixed_cost("fixed")
    run = TrafficAssignment()
    run.set_classes([cars])
    run.set_vdf("BPR")
    run.set_vdf_parameters({"alpha": "b", "beta": "power"})
    run.set_capacity_field("capacity")
    run.set_time_field("time")
    run.set_algorithm("bfw")
    run.set_cores(torch.get_num_threads())
    run.max_iter, run.rgap_target = 5000, TOL
    solver, flows = run.assignment, []
    check = solver.check_convergence

    def keep_flow_and_check() -> bool:
        flows.append(solver.fw_total_flow.copy())
        return check()

    solver.check_convergence = keep_flow_and_check
    run.execute(log_specification=False)
    seconds = solver.convergence_report["time"][1:]  # the first iteration is not checked
    near = [abs(beckmann(data, flow) / optimum - 1) <= TOL for flow in flows]
    assert near[-1], "the peer solved another problem"
    return seconds[-1], seconds[near.index(True)]


def row(folder: Path, name: str) -> list[Any]:
    data, optimum = network(folder, name), OPTIMA[name]
    ours = timed(partial(assign_trips, data, tol=TOL, progress=False), REPEATS)
    excess = beckmann(data, ours.result.flow) / optimum - 1
    ratios = ["not installed"] * 2
    if find_spec("aequilibrae"):
        runs = [frank_wolfe(data, optimum) for _ in range(REPEATS)]
        theirs = [statistics.median(seconds) for seconds in zip(*runs, strict=True)]
        ratios = [f"{seconds:.3g} s, {seconds / ours.median:.2g}×" for seconds in theirs]
    return [name, ours, ours.result.iterations, f"{excess:.1e}", f"{ours.result.gap:.1e}", *ratios]


def main() -> None:
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    warnings.filterwarnings("ignore", "Delays are in the unit")
    if not (folder := os.environ.get("GSBOG_DATA")):
        sys.exit("Set GSBOG_DATA to a folder that has the TNTP networks under tntp/.")
    rows = [row(Path(folder), name) for name in sys.argv[1:] or OPTIMA]
    columns = ["Network", "assign_trips", "Loadings", "Above the optimum", "Proven"]
    show_table("traffic", [*columns, "AequilibraE, to its gap", "With hindsight"], rows)


if __name__ == "__main__":
    main()
