"""Scatter reductions that are safe on empty segments and on minus infinity.

PyG's `segment_logsumexp` and `softmax` are not, and dead ends are ordinary here.
"""

from types import ModuleType

import torch
from torch import Tensor

try:
    import torch_scatter
except (ImportError, OSError):
    torch_scatter = None
try:
    import torch_sparse
except (ImportError, OSError):
    torch_sparse = None


def _serves(package: ModuleType | None, tensor: Tensor) -> bool:
    """Whether the package is there, and was built for the tensor's device."""
    return package is not None and (tensor.is_cpu or (tensor.is_cuda and package.cuda_version > 0))


def segment_sum(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Sum the rows of `values` that share an index."""
    out = values.new_zeros(size, *values.shape[1:])
    if _serves(torch_scatter, values):
        return torch_scatter.scatter_sum(values, index, dim=0, out=out)
    return out.index_add_(0, index, values)


def segment_max(values: Tensor, index: Tensor, size: int) -> Tensor:
    """The largest of the rows that share an index; minus infinity where there is none."""
    out = values.new_full((size, *values.shape[1:]), -torch.inf)
    if _serves(torch_scatter, values):
        return torch_scatter.scatter_max(values, index, dim=0, out=out)[0]
    spread = index.view(-1, *[1] * (values.dim() - 1)).expand_as(values)
    return out.scatter_reduce_(0, spread, values, "amax")


def segment_logsumexp(values: Tensor, index: Tensor, size: int) -> Tensor:
    """log Σ exp over the rows that share an index. Its gradient is never NaN."""
    top = segment_max(values.detach(), index, size)
    empty = top == -torch.inf
    top = top.masked_fill(empty, 0.0)
    total = segment_sum((values - top[index]).exp(), index, size)
    return (total.masked_fill(empty, 1.0).log() + top).masked_fill(empty, -torch.inf)


def expectation(mass: Tensor, values: Tensor) -> float:
    """Σ mass · values, where an infinite value that no mass meets counts for nothing."""
    return torch.where(mass > 0, mass * values, 0.0).sum().item()


def expand_rows(ptr: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Every slot of the given CSR rows: its row's position in `rows`, and the slot itself."""
    begin = ptr[rows]
    count = ptr[rows + 1] - begin
    bounds = torch.cat([count.new_zeros(1), count.cumsum(0)])
    total = int(bounds[-1])
    if total and _serves(torch_sparse, ptr):
        owner = torch.ops.torch_sparse.ptr2ind(bounds, total)
    else:
        owner = torch.repeat_interleave(count, output_size=total)
    return owner, torch.arange(total, device=ptr.device) + (begin - bounds[:-1])[owner]
