"""Refuses a problem with no solution, and says what would give it one."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.errors import InfeasibleError
from torch_gsbog.ops.spread import Passages
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem.batch import graph_of_nodes
from torch_gsbog.problem.feasibility.capacity import REMEDY, require_capacity
from torch_gsbog.problem.feasibility.cuts import Cut, find_cut
from torch_gsbog.problem.feasibility.transport import Shortfall, Transport, UndecidedError
from torch_gsbog.problem.graph import describe_nodes

# The share of the mass that float32 rounding of the marginals may leave unserved.
_ROUNDING = 5e-7
# An estimate of the steps is not worth a maximum flow over more arcs than this.
_ESTIMATE_ARCS = 2**17
# On more edges than this, a maximum flow takes minutes, and capacities are left to the solver.
_MOST_LIMITED_EDGES = 2**20
# A walk of more steps than this is not written out just to try a deadline.
_MOST_STEPS_TRIED = 2**20


class Feasibility:
    """What can be told about a problem before it is solved.

    Args:
        data: The graph, for its nodes' names.
        walk: The moves, of which only the infinite costs matter.
        source: Sums to 1.
        target: Sums to 1, or None for a free end.
        flow_limit: The share of the mass that each edge may carry in a step, if that is limited.
        mismatch: The relative difference between the totals that the user gave.
        dt: The length of a step, if edges take time. A longer horizon is then the remedy, and not
            more steps.
    """

    def __init__(
        self,
        data: Data,
        walk: Walk,
        source: Tensor,
        target: Tensor | None,
        flow_limit: Tensor | None,
        mismatch: float,
        dt: float | None = None,
    ) -> None:
        self._data, self._walk, self._dt = data, walk.to("cpu"), dt
        self._masses = source, target
        self._flow_limit = None if flow_limit is None else _array(flow_limit)
        self._transport = Transport(
            _passages(self._walk),
            _array(source),
            None if target is None else _array(target),
            may_end=_array(walk.node_cost_at(walk.steps) < torch.inf),
            tolerance=_ROUNDING + mismatch,
            graph=None if (batch := graph_of_nodes(data)) is None else _array(batch),
        )

    def holds(self) -> bool:
        """Whether paths of the walk's length are known to exist, and no capacity to block them."""
        try:
            self._require_capacity_in(self._walk)
        except InfeasibleError:
            return False
        return _serves(self._transport, self._walk.steps)

    def require(self) -> None:
        """Raise `InfeasibleError` unless the walk's steps can carry the source to the target."""
        steps = self._walk.steps
        try:
            shortfall = self._transport.shortfall(steps)
        except UndecidedError:
            shortfall = None
            warnings.warn(
                f"{steps} steps may be too few: the marginals are too dense to tell beforehand. "
                "If the solver does not converge, use more steps.",
                stacklevel=3,
            )
        if self._dt is not None:
            return self._require_deadline(shortfall, self._dt)
        if shortfall is not None:
            raise InfeasibleError(self._explain(shortfall))
        if (cut := self._bottleneck(steps)) is not None:
            raise InfeasibleError(
                f"The capacities cannot carry the demand in {steps} steps: "
                f"{self._describe_cut(cut)}. No fewer than "
                f"{least(lambda more: self._bottleneck(more) is None, steps + 1)} steps would "
                "do. Use more steps, higher capacities, or fewer units in Capacity."
            )
        self._require_capacity_in(self._walk)

    def require_without_hurry(self) -> None:
        """The same in continuous time, where any route fits in any horizon."""
        self._require_routes("No horizon")
        if (cut := self._bottleneck(self._walk.steps)) is not None:
            raise InfeasibleError(
                f"The capacities cannot carry the demand in {self._walk.steps} steps: "
                f"{self._describe_cut(cut)}. Use higher capacities, or fewer units in Capacity."
            )

    def estimate_steps(self) -> int:
        """About the fewest steps that would do, erring on the high side."""
        self._require_routes()
        travel = least(partial(_serves, self._unhurried, most_arcs=_ESTIMATE_ARCS), 1, self._ample)
        return travel + least(lambda steps: self._bottleneck(steps + 1) is None, 0)

    @cached_property
    def _unhurried(self) -> Transport:
        """The same with shorter steps, which leave every node a chance to stay, and no closures."""
        passages = self._transport.passages
        is_open = np.logical_or.reduce(passages.open)
        is_open[passages.ptr[1:] - 1] = np.logical_or.reduceat(is_open, passages.ptr[:-1])
        return replace(self._transport, passages=replace(passages, open=is_open[None]))

    @property
    def _ample(self) -> int:
        """Steps enough to reach whatever can be reached."""
        return self._walk.num_nodes * int(self._walk.durations().max()) + 1

    def _require_capacity_in(self, walk: Walk) -> bool:
        if self._flow_limit is None:
            return True
        masses, limit = self._masses, torch.from_numpy(self._flow_limit)
        return require_capacity(self._data, walk, *masses, limit, self._transport.tolerance)

    def _require_deadline(self, shortfall: Shortfall | None, dt: float) -> None:
        """Raise unless there is time enough, with the shortest horizon at this length of step."""
        steps = self._walk.steps
        if shortfall is not None:
            fault = f"Within the horizon, {self._describe(shortfall)}."
        else:
            try:
                self._require_capacity_in(self._walk)
                return
            except InfeasibleError as error:
                fault = str(error).removesuffix(REMEDY).strip()
        self._require_routes()
        fewest = least(partial(_serves, self._unhurried), steps, self._ample)
        if self._flow_limit is not None:
            fewest = least(lambda more: self._carries(more) is not False, fewest)
        if fewest == steps:
            raise InfeasibleError(
                f"{fault} Closures, or rates that leave no chance to wait, are in the way: lift "
                "some infinite costs, lower the rates, or use a longer horizon."
            )
        horizon = _round_up(fewest, dt)
        remedy = f"horizon={horizon:g} with steps={fewest}"
        is_steady = not self._transport.passages.changes
        if is_steady and _serves(self._transport, fewest) and self._carries(fewest):
            message = f"{fault} The shortest deadline that would do is {horizon:g}: use {remedy}."
        else:
            message = f"{fault} No deadline shorter than {horizon:g} would do: try {remedy}."
        raise InfeasibleError(message, horizon)

    def _carries(self, steps: int) -> bool | None:
        """Whether the capacities suffice in so many steps without closures; None if not known."""
        if self._flow_limit is None:
            return True
        if steps > _MOST_STEPS_TRIED:
            return False if self._bottleneck(steps) else None
        is_open = torch.from_numpy(self._unhurried.passages.open)
        last = self._walk.node_cost_at(self._walk.steps)
        walk = self._walk._replace(
            log_weight=is_open.double().log(),
            weight_row=torch.zeros(steps, dtype=torch.long),
            node_cost=torch.stack([torch.zeros_like(last), last]),
            cost_row=torch.arange(steps + 1) // steps,
        )
        try:
            return self._require_capacity_in(walk) or None
        except InfeasibleError:
            return False

    def _require_routes(self, nothing: str = "No number of steps") -> None:
        try:
            shortfall = self._unhurried.shortfall(self._ample)
        except UndecidedError:
            return
        if shortfall is not None:
            raise InfeasibleError(
                f"{nothing} can carry the source to the target: "
                f"{self._describe(shortfall)}. Check the edges' directions, and those closed by a "
                "zero rate or an infinite cost. Each part of the graph must balance by itself."
            )

    def _explain(self, shortfall: Shortfall) -> str:
        self._require_routes()
        steps = self._walk.steps
        fault = f"With steps={steps}, {self._describe(shortfall)}."
        if not self._transport.passages.changes:
            fewest = least(partial(_serves, self._unhurried), steps + 1, self._ample)
            return (
                f"{fault} The fewest steps that would do is {fewest}: use steps={fewest} or more."
            )
        fewest = least(partial(_serves, self._unhurried), steps, self._ample)
        if fewest > steps:
            return f"{fault} Even without the closures, it would take steps={fewest} or more."
        return (
            f"{fault} The closures are in the way: use more steps, or lift some infinite costs, "
            "limits of zero, or zeros in a Snapshot."
        )

    def _describe(self, shortfall: Shortfall) -> str:
        faults = []
        for nodes, mass, role, fault in [
            (shortfall.targets, self._transport.target, "target", "cannot be served in full"),
            (shortfall.sources, self._transport.source, "source", "cannot all be delivered"),
        ]:
            if mass is not None and nodes.any():
                names = describe_nodes(self._data, np.flatnonzero(nodes).tolist())
                faults.append(f"the {role} at {names} ({mass[nodes].sum():.3g} of all) {fault}")
        return ", and ".join(faults)

    def _describe_cut(self, cut: Cut) -> str:
        surplus = self._transport.source - self._transport.target
        return self._describe(Shortfall(cut.stranded & (surplus > 0), cut.starved & (surplus < 0)))

    def _bottleneck(self, steps: int) -> Cut | None:
        """Edges that could not carry the demand even if they were full at every step."""
        transport, limit = self._transport, self._flow_limit
        if limit is None or transport.target is None or len(limit) > _MOST_LIMITED_EDGES:
            return None
        is_open = self._walk.by_move(torch.from_numpy(transport.passages.open.any(0)))
        used = is_open.numpy()[: len(limit)]
        capacity = limit[used] * float(steps)
        if (capacity >= 1).all():
            return None
        arcs = _array(self._data.edge_index)[:, used]
        surplus = transport.source - transport.target
        return find_cut(arcs, capacity.clip(max=1), surplus, transport.tolerance)


def _serves(transport: Transport, steps: int, **limits: int) -> bool:
    try:
        return transport.shortfall(steps, **limits) is None
    except UndecidedError:
        return False


def _passages(walk: Walk) -> Passages:
    is_open = _distinct_rows(walk.log_weight.numpy() > -np.inf)
    # The last level is left to `may_end`.
    allowed, rows = walk.node_cost.numpy() < np.inf, walk.cost_row[:-1].numpy()
    if not allowed[np.unique(rows)].all():
        allowed = _distinct_rows(allowed[rows])
        is_open = is_open & allowed.repeat(np.diff(walk.ptr.numpy()), axis=1)
    duration = walk.duration.numpy() if walk.has_durations else None
    return Passages(walk.ptr.numpy(), walk.head.numpy(), is_open, duration)


def _round_up(steps: int, dt: float) -> float:
    """steps · dt in six digits. Shorter steps than `dt` could round some duration up."""
    horizon = float(f"{steps * dt:g}")
    return horizon if horizon / steps >= dt else float(f"{steps * dt * (1 + 1e-5):g}")


def _distinct_rows(rows: np.ndarray) -> np.ndarray:
    """Just one row if all are alike."""
    return rows[:1] if (rows == rows[0]).all() else rows


def least(suffices: Callable[[int], bool], low: int, high: int = 2**62) -> int:
    """The least number from `low` on that suffices, given that all from `high` on do."""
    stride = max(low, 8)
    while low < high:
        trial = min(low + stride, (low + high) // 2)
        if suffices(trial):
            high = trial
        else:
            low, stride = trial + 1, 2 * stride
    return low


def _array(values: Tensor) -> np.ndarray:
    return values.numpy(force=True)
