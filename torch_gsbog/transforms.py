"""PyG transforms."""

from collections.abc import Callable
from typing import Any

import torch
from torch_geometric.data import Data
from torch_geometric.data.datapipes import functional_transform
from torch_geometric.transforms import BaseTransform

from torch_gsbog.bridge import Bridge
from torch_gsbog.exact import solve
from torch_gsbog.problem import Problem
from torch_gsbog.problem.masses import Masses

__all__ = ["AddBridge"]


@functional_transform("add_bridge")
class AddBridge(BaseTransform):
    """Solve a bridge on each graph, and attach its flows and marginals.

    The attributes are `edge_flow`, [E], and `marginals`, [N, steps + 1], in torch's default
    dtype and without gradients. Nodes come first so that graphs can be batched, which also needs
    the same number of steps for all.

    Args:
        source: As for `Problem`. The name of an attribute gives each graph its own.
        target: Likewise.
        solver: What turns a `Problem` into a `Bridge`; the exact solver by default.
        prefix: Put before the attributes' names, to keep several bridges on one graph.
        **problem: The other arguments of `Problem`, such as `steps`, `costs` and `rates`.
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
        problem = Problem(data, **self.problem)
        bridge = solve(problem, progress=False) if self.solver is None else self.solver(problem)
        for name, values in (
            ("edge_flow", bridge.edge_flow()),
            ("marginals", bridge.marginals().T),
        ):
            data[self.prefix + name] = values.detach().to(torch.get_default_dtype()).contiguous()
        return data

    def __repr__(self) -> str:
        # Datasets compare this text to tell whether their processed files are out of date.
        settings = {**self.problem, "prefix": self.prefix}
        if self.solver is not None:
            settings["solver"] = getattr(self.solver, "__name__", type(self.solver).__name__)
        return f"AddBridge({', '.join(f'{key}={value!r}' for key, value in settings.items())})"
