"""PyG transforms."""

import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.data.datapipes import functional_transform
from torch_geometric.transforms import BaseTransform
from torch_geometric.utils import cumsum

from torch_gsbog.bridge import Bridge
from torch_gsbog.exact import solve
from torch_gsbog.fingerprint import fingerprint
from torch_gsbog.problem import Problem
from torch_gsbog.problem.convert import as_data
from torch_gsbog.problem.masses import Masses

__all__ = ["AddBridge"]


@functional_transform("add_bridge")
class AddBridge(BaseTransform):
    """Solve a bridge on each graph, and attach its flows and marginals.

    The attributes are `edge_flow`, [E], and `marginals`, [N, steps + 1], in torch's default
    dtype and without gradients. Nodes come first so that graphs can be batched, which also needs
    the same number of steps for all. Each graph of a `Batch` is solved as if it were alone.

    Args:
        source: As for `Problem`. The name of an attribute gives each graph its own.
        target: Likewise.
        solver: What turns a `Problem` into a `Bridge`; the exact solver by default.
        prefix: Put before the attributes' names, to keep several bridges on one graph.
        **problem: The other arguments of `Problem`, such as `steps`, `costs` and `rates`.

    Example:
        >>> AddBridge(steps=40)(city(size=8)).marginals.shape
        torch.Size([64, 41])
    """

    def __init__(
        self,
        source: Masses = "source",
        target: Masses | None = "target",
        *,
        solver: Callable[[Problem], Bridge] | None = None,
        prefix: str = "",
        **problem: Any,
    ) -> None:
        self.problem = {"source": source, "target": target, **problem}
        self.solver = solver
        self.prefix = prefix

    def forward(self, data: Data) -> Data:
        batched = isinstance(data, Batch)
        problems = self._one_for_each(data) if batched else [Problem(data, **self.problem)]
        flows, marginals = [], []
        for problem in problems:
            bridge = solve(problem, progress=False) if self.solver is None else self.solver(problem)
            flows.append(bridge.edge_flow().detach())
            marginals.append(bridge.marginals().detach().T)
        for name, parts in (("edge_flow", flows), ("marginals", marginals)):
            data[self.prefix + name] = torch.cat(parts).to(torch.get_default_dtype()).contiguous()
        if batched and hasattr(data, "_slice_dict"):
            # These tell `to_data_list` where to cut. The caller's batch shares the old ones.
            cuts = {self.prefix + "edge_flow": _edge_ptr(data), self.prefix + "marginals": data.ptr}
            data._slice_dict = data._slice_dict | {key: ptr.cpu() for key, ptr in cuts.items()}
            data._inc_dict = data._inc_dict | dict.fromkeys(cuts)
        return data

    def _one_for_each(self, batch: Any) -> list[Problem]:
        """A problem for each graph, unless the arguments only fit the batch as a whole."""
        try:
            graphs = _graphs(batch)
            problems = [Problem(graph, **self.problem) for graph in graphs]
        except ValueError as error:
            whole = Problem(batch, **self.problem)
            warnings.warn(
                "AddBridge solves this batch as one problem, so its results are shares of the "
                f"whole batch's mass. Its graphs could not be solved one by one: {error}",
                stacklevel=4,
            )
            return [whole]
        most = max(problem.steps for problem in problems)  # they differ under "auto"
        longer: dict[str, Any] = self.problem | {"steps": most}
        return [
            problem if problem.steps == most else Problem(graph, **longer)
            for graph, problem in zip(graphs, problems, strict=True)
        ]

    def __repr__(self) -> str:
        # Datasets compare this text to tell whether their processed files are out of date.
        settings = {**self.problem, "prefix": self.prefix}
        if self.solver is not None:
            settings["solver"] = self.solver
        return f"AddBridge({', '.join(f'{k}={fingerprint(v)}' for k, v in settings.items())})"


def _edge_ptr(batch: Any) -> Tensor:
    graph_of_edge = batch.batch[as_data(batch).edge_index[0]]
    return cumsum(torch.bincount(graph_of_edge, minlength=batch.num_graphs))


def _graphs(batch: Any) -> list[Data]:
    """Like `to_data_list`, but with the attributes that were set after batching."""
    cuts, edge_ptr = getattr(batch, "_slice_dict", None), _edge_ptr(batch).cpu()
    if cuts is None or not torch.equal(cuts.get("edge_index", edge_ptr), edge_ptr):
        raise ValueError("Its edges are not as they were batched. Transform before batching.")
    graphs = batch.to_data_list()
    for key in set(batch.keys()) - {*cuts, "batch", "ptr", "num_nodes"}:
        ptr = batch.ptr if batch.is_node_attr(key) else edge_ptr
        cut = batch.is_node_attr(key) or batch.is_edge_attr(key)
        for graph, (begin, end) in zip(graphs, pairwise(ptr.tolist()), strict=True):
            graph[key] = batch[key][begin:end] if cut else batch[key]
    return graphs
