"""The boundary condition: a log scaling for each terminal, so that the right mass ends there."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gsbog.duality.scalings import fit_scaling
from torch_gsbog.learn.prior.columns import Prior
from torch_gsbog.ops.segments import segment_logsumexp, segment_sum

_LARGEST_MISS = 1.0  # nats of log(wanted / arrived) that one update acts on
_GROWTH, _SHRINKAGE = 1.15, 0.6
_LEAST_GAIN, _MOST_GAIN = 0.05, 50.0
_GAIN_WITHIN_COLUMN = 0.3


def prior_kernel(prior: Prior, starts: Tensor, learned: Tensor | float = 0.0) -> Tensor:
    """The log weight from each start to each group of terminals: the prior's, plus `learned`."""
    groups = int(prior.terminal_group.max()) + 1
    columns = prior.reach[0][prior.hops[starts]] + learned
    if len(prior.offset):
        columns = columns + prior.offset[starts]
    log_kernel = segment_logsumexp(columns.T, prior.column_group, groups).T
    # The prior may see no way where there is one; a very poor one then stands in for it.
    finite = log_kernel.isfinite()
    unseen = ~finite.any(0) | ~finite.any(1, keepdim=True)
    return log_kernel.masked_fill(unseen, log_kernel.nan_to_num(neginf=0).min() - 10)


def first_scalings(prior: Prior, starts: Tensor, start_mass: Tensor, wanted: Tensor) -> Tensor:
    """The scalings that would be right if the prior were the whole potential."""
    log_kernel = prior_kernel(prior, starts)
    group_mass = segment_sum(wanted, prior.terminal_group, log_kernel.size(1))
    scaling = fit_scaling(log_kernel, start_mass, group_mass, tol=1e-5).scaling
    size = torch.bincount(prior.terminal_group)
    return (scaling + (size / group_mass).log())[prior.terminal_group] + wanted.log()


@dataclass
class Scalings:
    """Adds log(wanted / arrived), with a gain for each terminal that grows while its sign holds."""

    log_scaling: Tensor
    gain: Tensor
    last_miss: Tensor

    @classmethod
    def starting_at(cls, log_scaling: Tensor) -> "Scalings":
        return cls(log_scaling, torch.full_like(log_scaling, 0.3), torch.zeros_like(log_scaling))

    def update(self, wanted: Tensor, arrived: Tensor, noise: float, step_size: float) -> None:
        """`noise` is a mass too small for `arrived` to resolve."""
        # Linear in `arrived`, so that its noise averages out rather than biasing the logarithm.
        miss = ((wanted - arrived) / (wanted + noise)).clamp(min=-2 * _LARGEST_MISS)
        agreement = miss * self.last_miss
        change = torch.where(agreement > 0, _GROWTH, torch.where(agreement < 0, _SHRINKAGE, 1))
        # A growing gain must not undo the slowing down, or the arrivals swing to the very end.
        self.gain = (self.gain * change).clamp(_LEAST_GAIN, max(_MOST_GAIN * step_size**6, 1))
        step = step_size * (self.gain * miss).clamp(-_LARGEST_MISS, _LARGEST_MISS)
        self.log_scaling, self.last_miss = self.log_scaling + step, miss

    def update_by_column(
        self, wanted: Tensor, arrived: Tensor, group: Tensor, noise: float, step_size: float
    ) -> None:
        """As `update` for each group of terminals that share a column, and gently within it.

        The prior passes on a group's scaling at once. A difference within it reaches the earlier
        steps only as the network learns it, and a growing gain would overshoot for ever.
        """
        all_wanted, all_arrived = (
            segment_sum(mass, group, len(group))[group] for mass in (wanted, arrived)
        )
        self.update(all_wanted, all_arrived, noise, step_size)
        fair = all_arrived * (wanted / all_wanted)
        miss = ((fair - arrived) / (wanted + noise)).clamp(-2 * _LARGEST_MISS, _LARGEST_MISS)
        self.log_scaling = self.log_scaling + step_size * _GAIN_WITHIN_COLUMN * miss
