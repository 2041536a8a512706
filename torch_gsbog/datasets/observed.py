"""Other people's observations: routes that were driven, and cells. Credit their authors."""

import numpy as np
import pandas
import torch
from scipy.sparse import csr_array
from torch_geometric.data import Data
from torch_geometric.utils import one_hot

from torch_gsbog.datasets.checked import GITHUB, CheckedDataset, RemoteFile

_BORLANGE = (
    f"{GITHUB}/maitien86/RecursiveLogit.Classical.V2/43ce934f3616ebd908c5be025cf2570115f31251/Input"
)
_SHANGHAI = f"{GITHUB}/liangchunyaobing/RCM-AIRL/02d40050f6329aab7772dd353585c835aa5371fc/data"
# In radians, as in the published model.
_LEFT_TURN, _U_TURN = 0.5236, 3.1
_ROAD_CLASSES = "primary", "secondary", "tertiary", "residential"


def _under(address: str, sums: dict[str, str]) -> tuple[RemoteFile, ...]:
    return tuple(
        RemoteFile(path.rpartition("/")[2], f"{address}/{path}", sha256)
        for path, sha256 in sums.items()
    )


class Borlange(CheckedDataset):
    """1,832 car trips in Borlänge, Sweden, from Fosgerau, Frejinger and Karlström (2013).

    A node is one of 7,288 links or 466 destinations, and an edge is a turn. `edge_attr` has the
    next link's travel time, and 1 or 0 for a left turn, a link and a U-turn. The files are Tien
    Mai's.

    Attributes:
        routes: The nodes of each trip, as `nn.route_log_prob` takes them.
    """

    folder = "borlange"
    files = _under(
        _BORLANGE,
        {
            "linkIncidence.txt": "edf74e6de66f8227ee55cb024aa1107689e7d894062018eebea034252abc991f",
            "ATTRIBUTEestimatedtime.txt": (
                "8fa6bee68933af81c15c7508dce83514c8648e5a330c7ff4278925c11a2c30d8"
            ),
            "ATTRIBUTEturnangles.txt": (
                "28cbfc175de86a5e69d8acfd090410c04501d3f6ca9f42b72ab0ce3816a364c4"
            ),
            "observationsForEstimBAI.txt": (
                "5b2c774572693a35c7c725c894653ef12483d9dbd408563268952e21fcbc817e"
            ),
        },
    )

    def read(self, *paths: str) -> Data:
        turns, times, angles, trips = map(_read_triplets, paths)
        turns.eliminate_zeros()
        nodes, (tail, head) = turns.shape[1], turns.nonzero()
        for matrix in (times, angles):
            matrix.resize(nodes, nodes)
        time, angle = times[tail, head], angles[tail, head]
        left = (angle > -_U_TURN) & (angle < -_LEFT_TURN)
        # A row begins with its destination.
        self.routes = [row[1:] - 1 for row in np.split(trips.data.astype(int), trips.indptr[1:-1])]
        return Data(
            edge_index=torch.from_numpy(np.stack([tail, head])).long(),
            edge_attr=torch.from_numpy(np.stack([time, left, time > 0, abs(angle) > _U_TURN], 1)),
            num_nodes=nodes,
        )


def _read_triplets(path: str) -> csr_array:
    row, column, value = np.loadtxt(path, unpack=True)
    return csr_array((value, (row.astype(int) - 1, column.astype(int) - 1)))


class ShanghaiTaxis(CheckedDataset):
    """Taxi routes on 714 links in Shanghai: fold 0 of Zhao and Liang (2022).

    A node is a link, and an edge is a turn. `x` has a link's length in 100 m, and its class, one
    of five. `edge_attr` has a turn's direction, one of eight. `ends`, [N, 2, 2], has the longitude
    and latitude at which a link starts and ends. The map is © OpenStreetMap contributors.

    Attributes:
        routes: 10,000 routes to train on, as `nn.route_log_prob` takes them.
        few_routes: The authors' smaller set, of 1,000.
        test_routes: 4,893 that are held out.
    """

    folder = "shanghai"
    files = _under(
        _SHANGHAI,
        {
            "edge.txt": "e07add45675c482ba3904fe43cbe82887f32f756ce7b46f0d76c5e5bc4ce4882",
            "node.txt": "3e9b4491327f761f888d0d0e0942036978d31f2eb31e6778bbd8788ec133049a",
            "transit.npy": "ab858c725dd8e9e7ebaf508743b1f96a53d1b8577feb97488e4c4cb738a1d55c",
            "cross_validation/train_CV0_size10000.csv": (
                "85ee9f305cabb9312277871cbe5d8e56b62936d7351ad11d9d0eabc0f28bce7f"
            ),
            "cross_validation/train_CV0_size1000.csv": (
                "a7084397d4b7d1f1dca9138eeac2f36b2e831c0ba7b8e047348a9ba6d3578824"
            ),
            "cross_validation/test_CV0.csv": (
                "9dbe786d7531df3bf18ca1ced1ebd374a905bfaa8fa28c2334968d05d10c6459"
            ),
        },
    )

    def read(self, *paths: str) -> Data:
        # The column `cnt` is left out: it counts taxis, and so may tell of the held-out routes.
        links, junctions = pandas.read_csv(paths[0]), pandas.read_csv(paths[1], index_col="osmid")
        tail, direction, head = torch.from_numpy(np.load(paths[2])).long().T
        self.routes, self.few_routes, self.test_routes = (
            [np.array(route.split("_"), int) for route in pandas.read_csv(path)["path"]]
            for path in paths[3:]
        )
        classes = np.stack([links["highway"] == name for name in _ROAD_CLASSES], 1)
        x = np.column_stack([links["length"] / 100, classes, ~classes.any(1)])
        ends = np.stack([junctions.loc[links[end], ["x", "y"]] for end in "uv"], 1)
        return Data(
            x=torch.from_numpy(x).float(),
            edge_index=torch.stack([tail, head]),
            edge_attr=one_hot(direction),
            ends=torch.from_numpy(ends),
        )


class EMT(CheckedDataset):
    """3,133 A549 cancer cells, seen at four times of their epithelial–mesenchymal transition.

    `pos` has each cell's 10 coordinates, and `stage` its snapshot, from 0 to 3. It has no edges.
    The file is that of DeepRUOT's authors (Zhang, Li and Zhou), under the MIT licence.
    """

    folder = "cells"
    files = _under(
        f"{GITHUB}/zhenyiizhang/DeepRUOTv2/6b9594b8308e8b15a3f3567cc8e1bde014b0745f/data",
        {"emt.csv": "820eca0ca6a9b8c5aba970dda04052b2e2ea4489b712b948559fe5cd185a8294"},
    )

    def read(self, *paths: str) -> Data:
        table = torch.from_numpy(np.loadtxt(paths[0], delimiter=",", skiprows=1))
        return Data(pos=table[:, 1:].contiguous(), stage=table[:, 0].long())
