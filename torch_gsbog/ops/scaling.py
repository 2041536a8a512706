"""Sinkhorn's and Newton's steps on many small kernels at once, on the host.

It works on plain numbers, and may give up on a steep kernel. `duality.scalings` then takes over.
"""

import torch
from torch import Tensor

from torch_gsbog.ops import native


def quick_scalings(
    log_kernel: Tensor,
    supply: Tensor,
    demand: Tensor,
    start: Tensor,
    tol: float,
    goal: float,
    iterations: int,
) -> tuple[Tensor, Tensor]:
    """For each of [count, sources, targets] its scaling, and the total variation that is left.

    Below `tol`, steps go on towards `goal` while they pay. Sources and targets with no mass are
    padding. Without the native kernel the errors are infinite.
    """
    (count, rows, columns), host = log_kernel.shape, torch.device("cpu")
    scaling = start.to(host, copy=True).contiguous()
    errors = scaling.new_full((count,), torch.inf)
    if native.available("scaling", host):
        log_kernel, supply, demand = (x.to(host).contiguous() for x in (log_kernel, supply, demand))
        native.call(
            "scaling",
            host,
            count,
            rows,
            columns,
            native.address(log_kernel, torch.float64, count, rows, columns),
            native.address(supply, torch.float64, count, rows),
            native.address(demand, torch.float64, count, columns),
            float(tol),
            float(goal),
            iterations,
            native.address(scaling, torch.float64, count, columns),
            native.address(errors, torch.float64, count),
        )
    errors = errors.where(scaling.isfinite().all(1), torch.inf).nan_to_num_(torch.inf, torch.inf)
    return scaling.to(start.device), errors.to(start.device)
