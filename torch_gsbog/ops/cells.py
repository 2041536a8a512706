"""Sparse sets of (level, node) cells: where particles are, without a [steps, N] table."""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.ops import native


class Cells(NamedTuple):
    """The distinct nodes of level k are `node[begin[k]:end[k]]`. Values lie beside `node`."""

    begin: Tensor  # int64 [steps + 1]
    end: Tensor  # int64 [steps + 1]
    node: Tensor  # int32 [cells]

    @classmethod
    def from_ptr(cls, ptr: Tensor, node: Tensor) -> "Cells":
        return cls(ptr[:-1], ptr[1:], node)

    def reverse(self) -> "Cells":
        """The same cells, and so the same values, with time reversed."""
        return Cells(self.begin.flip(0), self.end.flip(0), self.node)

    def only(self, kept: Tensor) -> "Cells":
        """The cells at these sorted places."""
        begin, end = (torch.searchsorted(kept, bound.contiguous()) for bound in self[:2])
        return Cells(begin, end, self.node.index_select(0, kept))

    def levels(self) -> Tensor:
        """The level of each cell, int64 [cells]."""
        order = self.begin.argsort()
        return order.repeat_interleave((self.end - self.begin)[order], output_size=len(self.node))

    def spans(self) -> list[slice]:
        return [slice(*span) for span in zip(self.begin.tolist(), self.end.tolist(), strict=True)]


class CellsView(ctypes.Structure):
    """`Cells` in csrc/cpu/frontier.h."""

    _fields_ = [(name, ctypes.c_void_p) for name in Cells._fields]

    def __init__(self, tensors: Sequence[Tensor], levels: int, nodes: int) -> None:
        begin, end, node = tensors
        super().__init__(
            native.address(begin, torch.int64, levels),
            native.address(end, torch.int64, levels),
            native.address(node, torch.int32, -1),
        )
        require_nodes(node, nodes)
        if not bool(((begin >= 0) & (begin <= end) & (end <= len(node))).all()):
            raise ValueError(f"Every level must span a part of the {len(node)} cells.")


def require_nodes(node: Tensor, nodes: int) -> None:
    if len(node):
        least, most = node.aminmax()
        if least < 0 or most >= nodes:
            raise ValueError(f"Nodes run from 0 to {nodes - 1}, but got {least} to {most}.")


def first_met(nodes: Tensor) -> tuple[Tensor, Tensor]:
    """Like `unique` with its inverse, but in order of first appearance, as the kernels list."""
    distinct, where = nodes.unique(return_inverse=True)
    places = torch.arange(len(nodes), device=nodes.device)
    first = places.new_full((len(distinct),), len(nodes)).scatter_reduce_(0, where, places, "amin")
    order = first.argsort()
    return distinct[order], order.argsort()[where]


def unite(
    left: Cells, left_mass: Tensor, right: Cells, right_mass: Tensor, nodes: int
) -> tuple[Cells, Tensor, Tensor]:
    """The cells of both sets, each once, with the mass that either has there."""
    run = _native if native.available("unite", left_mass.device) else _scatter
    ptr, node, *masses = run(list(left), left_mass, list(right), right_mass, nodes)
    size = int(ptr[-1])
    return Cells.from_ptr(ptr, node[:size]), masses[0][:size], masses[1][:size]


def _outputs(
    left: list[Tensor], left_mass: Tensor, right: list[Tensor], right_mass: Tensor, nodes: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    room = left_mass.size(0) + right_mass.size(0)
    ptr = left[0].new_zeros(left[0].size(0) + 1)
    return ptr, left[2].new_zeros(room), left_mass.new_zeros(room), left_mass.new_zeros(room)


def _scatter(
    left: list[Tensor], left_mass: Tensor, right: list[Tensor], right_mass: Tensor, nodes: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    ptr, node, left_out, right_out = _outputs(left, left_mass, right, right_mass, nodes)
    size = 0
    for level, (a, b) in enumerate(zip(Cells(*left).spans(), Cells(*right).spans(), strict=True)):
        distinct, where = first_met(torch.cat([left[2][a], right[2][b]]))
        node[size : size + len(distinct)] = distinct
        left_out[size + where[: a.stop - a.start]] = left_mass[a]
        right_out[size + where[a.stop - a.start :]] = right_mass[b]
        ptr[level + 1] = size = size + len(distinct)
    return ptr, node, left_out, right_out


@native.custom_op("unite")
def _native(
    left: list[Tensor], left_mass: Tensor, right: list[Tensor], right_mass: Tensor, nodes: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    outputs = _outputs(left, left_mass, right, right_mass, nodes)
    levels = len(left[0])
    if sum(int((end - begin).sum()) for begin, end, _ in (left, right)) > len(outputs[1]):
        raise ValueError("The levels of a set of cells must not overlap.")
    native.call(
        "unite",
        native.common_device(*left, left_mass, *right, right_mass),
        nodes,
        levels,
        CellsView(left, levels, nodes),
        native.address(left_mass, torch.float32, len(left[2])),
        CellsView(right, levels, nodes),
        native.address(right_mass, torch.float32, len(right[2])),
        *(native.address(tensor, tensor.dtype, -1) for tensor in outputs),
    )
    return outputs


_native.register_fake(_outputs)
