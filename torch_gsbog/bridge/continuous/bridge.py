"""`Bridge` for a problem in continuous time: what differs, as a step holds many jumps."""

from dataclasses import replace
from functools import cached_property, reduce

import torch
from torch import Tensor

from torch_gsbog.bridge.bridge import Bridge
from torch_gsbog.bridge.certificate import continuous_bound
from torch_gsbog.bridge.continuous import sampling
from torch_gsbog.bridge.kernels import sparse_square
from torch_gsbog.bridge.likelihood import checked_paths
from torch_gsbog.bridge.push import commodity_policies
from torch_gsbog.bridge.results import Result, without_gradient
from torch_gsbog.bridge.summary import Summariser, Summary
from torch_gsbog.ops.continuous.policy import ContinuousPolicy

# A sparse matrix leaves out the chances below e to this power, which no float64 sum would notice.
_LEAST_LOG_CHANCE = -40


class ContinuousBridge(Bridge):
    """Its methods mean what `Bridge` says. A learned policy may cut each step into several."""

    def simulate(self, particles: int, seed: int | None = None) -> sampling.Jumps:
        jumps = sum(own.whole_usage.flow.sum().item() for own in self._policies)
        return sampling.simulate(self.problem, self._policies, particles, seed, jumps)

    def sample(self, particles: int, seed: int | None = None) -> Tensor:
        return self.sample_with_commodities(particles, seed)[0]

    def sample_with_commodities(
        self, particles: int, seed: int | None = None
    ) -> tuple[Tensor, Tensor]:
        return sampling.sample(self.problem, self._policies, particles, seed)

    def sample_with_edges(self, particles: int, seed: int | None = None) -> tuple[Tensor, Tensor]:
        raise ValueError(
            "In continuous time a step holds any number of jumps. Use simulate() for each "
            "jump's time and edge, or sample() for the nodes at the reporting times."
        )

    def log_prob(self, paths: Tensor) -> Tensor:
        paths, parts = checked_paths(self.problem, paths), self._parts
        totals = []
        for own in self._policies:
            total = (own.source / self.problem.source.detach().sum()).log()[paths[:, 0]]
            for k in range(self.problem.steps if len(paths) else 0):
                starts, row = paths[:, k].unique(return_inverse=True)
                for rows in own.transitions(starts, k * parts, (k + 1) * parts):
                    here = (row >= 0) & (row < len(rows))
                    total[here] += rows[row[here], paths[here, k + 1]]
                    row -= len(rows)
            totals.append(total)
        return self._tied(Result("log_prob", torch.stack(totals).logsumexp(0)))

    @without_gradient
    def log_potential(self, step: int, backward: bool = False) -> Tensor:
        level, own = self._checked_step(step, self.problem.steps) * self._parts, self._only()
        ahead, behind, *_ = own.everywhere.potentials
        if backward:
            return behind[level].clone()
        return ahead[level] - own.tilt.level[own.tilt.level_row[level]]

    @without_gradient
    def kernel(self, step: int) -> Tensor:
        first = self._checked_step(step, self.problem.steps - 1) * self._parts
        nodes = torch.arange(self.problem.num_nodes, device=self.problem.walk.device)
        return sparse_square(*_entries(self._only(), nodes, first, first + self._parts), len(nodes))

    @without_gradient
    def rates(self, step: int) -> Tensor:
        level, own = self._checked_step(step, self.problem.steps - 1) * self._parts, self._only()
        ahead = own.everywhere.potentials.ahead[level]
        tail, head = self.problem.data.edge_index
        rate, cost = (table[level % len(table)] for table in (own.rate, own.tilt.edge))
        log_rate = rate.log() - cost + ahead[head] - ahead[tail]
        return log_rate.exp().where(ahead[tail] > -torch.inf, 0.0) * self._parts / self.problem.dt

    def marginals(self) -> Tensor:
        marginals = reduce(torch.add, (own.marginals()[:: self._parts] for own in self._policies))
        return self._tied(Result("marginals", marginals))

    def objective(self) -> Tensor:
        if not self._optimal or self.problem.terms.convex or self.problem.terms.functions:
            return super().objective()
        # The policy was charged just the problem's costs, which spares all integrals over time.
        value = sum(own.charged() for own in self._policies)
        return self._tied(Result("objective", self.problem.source.new_tensor(value)))

    def _end_to_end(self) -> list[tuple[Tensor, Tensor]]:
        found = []
        for own in self._policies:
            index, chances = _entries(own, own.source.nonzero().squeeze(1), 0, own.generator.steps)
            found.append((index, own.source[index[0]] * chances))
        return found

    @property
    def _policies(self) -> list[ContinuousPolicy]:
        return [p for p in commodity_policies(self._policy) if isinstance(p, ContinuousPolicy)]

    @property
    def _parts(self) -> int:
        return self._policies[0].generator.steps // self.problem.steps

    def _only(self) -> ContinuousPolicy:
        if self.problem.source.dim() == 2:
            raise ValueError("Each commodity has a policy of its own. Ask bridge[k] for it.")
        return self._policies[0]

    @cached_property
    def _summary(self) -> Summary:
        # On a stiff chain the terms of the sum over jumps are too large to leave a digit of it.
        return replace(
            Summariser(self.problem, self._policy).summary(),
            kl=sum(own.divergence() for own in self._policies),
        )

    @cached_property
    def _dual_bound(self) -> float:
        return continuous_bound(self.problem, self._policy, self._multipliers, self._optimal)


def _entries(
    policy: ContinuousPolicy, starts: Tensor, first: int, last: int
) -> tuple[Tensor, Tensor]:
    """The pairs of a start and an end, and the chance of that end from that start."""
    index, chances, done = [], [], 0
    for rows in policy.transitions(starts, first, last):
        row, end = (rows > _LEAST_LOG_CHANCE).nonzero().T
        index.append(torch.stack([starts[row + done], end]))
        chances.append(rows[row, end].exp())
        done += len(rows)
    return torch.cat(index, dim=1), torch.cat(chances)
