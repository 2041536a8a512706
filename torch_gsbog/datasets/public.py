"""Other people's data, and the problems that the benchmarks pose on it. Credit its authors."""

import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch_geometric.data import Data

from torch_gsbog.applications import Assignment, Folding, MarkovModel, SupplyChain
from torch_gsbog.checks import as_number
from torch_gsbog.datasets.checked import GITHUB, CheckedDataset, RemoteFile
from torch_gsbog.io import read_graph

_CHIGNOLIN = (
    f"{GITHUB}/choderalab/msm-mfpt/91573206ed956646a96dd87c978d2204a74314e1"
    "/vamp_scoring/automatic_eigenvalue/chignolin"
)
_LANDSCAPE = (
    f"{GITHUB}/tomswinburne/PyGT/fa0e106958d9948209daff04360290d50de82572/examples/KTN_data/9state"
)


class WashingtonRoads(CheckedDataset):
    """The paper's supply chain: 9,559 junctions of Washington, D.C., six depots and six shops.

    It has `capacity`, `cost`, `source`, `target` and `pos` (longitude, latitude). From Péter
    Kovács's minimum-cost flow benchmarks, the 9th DIMACS Challenge and the US Census Bureau.
    """

    folder = "road"
    files = (
        RemoteFile(
            "road_flow_01_DC_e.min",
            f"{GITHUB}/anders-wikum/graphCBN/6782217a8541320fc0a92beb9375d63c43f456b0"
            "/resources/road_flow_01_DC_e.txt",
            "6db76e5d5541654dcd5041054c88a2ae20ff1db55b50761e8b00c6b91398d62a",
        ),
        RemoteFile(
            "DC.tmp",
            f"{GITHUB}/LivelyCarpet87/network-locality-exploration"
            "/94718354cbae6a9a1ee1769265343c9b65054283/datasets/Transport/DC.tmp",
            "71437e142038eb5a3b3c20206ced2444337b702b29324db0d916343fed5d9f6c",
        ),
    )

    def read(self, *paths: str) -> Data:
        data = read_graph(paths[0])
        microdegrees = np.loadtxt(paths[1], skiprows=1, max_rows=data.num_nodes, usecols=(1, 2))
        data.pos = torch.from_numpy(microdegrees / 1e6)
        return data


class Chignolin(CheckedDataset):
    """A Markov model of the miniprotein CLN025 on 500 states, as `MarkovModel.graph` returns it.

    The trajectory is by Lindorff-Larsen, Piana, Dror and Shaw, and its states and RMSD by the
    Chodera lab. It is not the paper's trajectory. It is pruned as the paper's is, which makes
    folding 300 times rarer than in the trajectory. Needs the `molecules` extra.
    """

    folder = "chignolin"
    files = (
        RemoteFile(
            "dtraj_k500.npy",
            f"{_CHIGNOLIN}/good_med_bad/3.npy",
            "0e756c011ee8d0e11c53bffc1c4fcedecaade56a42588505020e090f50f1e028",
        ),
        RemoteFile(
            "chignolin_rmsd.npy",
            f"{_CHIGNOLIN}/chignolin_rmsd.npy",
            "b5e97513c305af66f5644adb2e46aace914bd1a64fdd774056807398e38d5a41",
        ),
    )

    def read(self, *paths: str) -> Data:
        states, rmsd = map(np.load, paths)
        # Frames are 0.2 ns apart, and the paper's lag is 1 ns.
        model = MarkovModel.from_states(states, lag=5, rmsd=rmsd)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "max_jump prunes")
            return model.graph()


class EnergyLandscape(CheckedDataset):
    """A kinetic transition network of 994 minima in nine basins, from the authors of PyGT.

    It has the harmonic `rate` over each saddle, each minimum's `free_energy` in kT above the
    lowest, and two basins in equilibrium as `source` and `target`.

    Args:
        beta: The inverse temperature.
    """

    folder = "ktn"
    files = tuple(
        RemoteFile(name, f"{_LANDSCAPE}/{name}", sha256)
        for name, sha256 in {
            "min.data": "0cf0569ad8ae76cfae5fe6b7167c1c09cf6a0eb384b2224b2de62fe06f8ba339",
            "ts.data": "1ef27e888f7dd049cd2459805de890928e21cd734daf18705b3737d3e32d3e98",
            "min.B": "f3c9f967ad70f58a148cc5830af6b19fc542eec3b777bbedabe8109a819f8e13",
            "min.A": "c0bd5c77cbb5a7af14c6ca6bcdfc5ae551d73f8ebfcdc97c5856fd8f77e96e85",
        }.items()
    )

    def __init__(
        self,
        root: str | os.PathLike | None = None,
        transform: Callable | None = None,
        beta: float = 1.0,
    ) -> None:
        self.beta = as_number("beta", beta, positive=True)
        super().__init__(root, transform)

    def read(self, *paths: str) -> Data:
        # PATHSAMPLE's columns: energy, log product of frequencies, order, and a saddle's minima.
        minima, saddles, *basins = (torch.from_numpy(np.loadtxt(path)) for path in paths)
        low, high = (self.beta * x[:, 0] + x[:, 1] / 2 + x[:, 2].log() for x in (minima, saddles))
        ends = saddles[:, 3:5].long().T - 1
        edges = torch.cat([ends, ends.flip(0)], dim=1)
        rate, moves = (low[edges[0]] - high.repeat(2)).exp() / (2 * math.pi), edges[0] != edges[1]
        data = Data(
            edge_index=edges[:, moves],
            rate=rate[moves],
            free_energy=low - low.min(),
            num_nodes=len(low),
        )
        for name, basin in zip(("source", "target"), basins, strict=True):
            members = basin[1:].long() - 1
            data[name] = torch.zeros_like(low).index_copy_(0, members, (-low[members]).softmax(0))
        return data


class Assign100(CheckedDataset):
    """A 100 × 100 assignment from J. E. Beasley's OR-Library.

    It is a complete bipartite graph, rows first, so `cost.view(100, 100)` is the matrix.
    """

    folder = "orlib"
    files = (
        RemoteFile(
            "assign100.txt",
            f"{GITHUB}/tiago-rodrigues1/hospital-match/55796bed512c6f600745ebeddaec849e1bed425c"
            "/instances/assign100.txt",
            "bdfe42b2fae67790aa4b42c43ad3899ad537f71bb104513c0bd97b8945985be6",
        ),
    )

    def read(self, *paths: str) -> Data:
        size, *costs = map(int, Path(paths[0]).read_text().split())
        rows, is_row = torch.arange(size), torch.arange(2 * size) < size
        return Data(
            edge_index=torch.cartesian_prod(rows, size + rows).T.contiguous(),
            cost=torch.tensor(costs, dtype=torch.float64),
            source=is_row.double(),
            target=(~is_row).double(),
            num_nodes=2 * size,
        )


def washington_problem(congestion: float = 1e4, within_capacity: bool = False) -> SupplyChain:
    """The paper's supply chain, in its 100 steps."""
    roads = WashingtonRoads()[0]
    return SupplyChain(roads, steps=100, congestion=congestion, within_capacity=within_capacity)


def chignolin_problem(free_energy_weight: float = 10.0, continuous: bool = False) -> Folding:
    """Folding chignolin in the paper's 200 steps, which span 10 ns."""
    return Folding(Chignolin()[0], free_energy_weight, continuous=continuous)


def landscape_problem(horizon: float = 1e8, beta: float = 1.0, steps: int = 100) -> Folding:
    """Crossing the energy landscape, in continuous time."""
    return Folding(EnergyLandscape(beta=beta)[0], steps=steps, horizon=horizon, continuous=True)


def assign100_problem() -> Assignment:
    """OR-Library's `assign100`."""
    return Assignment(Assign100()[0].cost.view(100, 100))
