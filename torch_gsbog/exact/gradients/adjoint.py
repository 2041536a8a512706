"""Derivatives of marginals, flows and couplings, by the implicit function theorem.

A loss on such a result is to first order the mean of some charge A along a path. A cost δc changes
it by −Cov(A, δc + δλ), where δλ is how the multipliers answer to keep the optimum. One linear solve
against the dual's curvature finds μ with Cov(A, δλ) = −Cov(μ, δc), so the slope is −Cov(A − μ, ·).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.bridge.push import commodity_policies
from torch_gsbog.bridge.results import Result
from torch_gsbog.duality.multipliers import ChargedWalk, Charges
from torch_gsbog.exact.curvature import Covariance, Incidence, Response
from torch_gsbog.exact.dual import Dual, Point
from torch_gsbog.exact.gradients.envelope import Inputs
from torch_gsbog.exact.methods import Solution
from torch_gsbog.exact.model import Model
from torch_gsbog.exact.occupation import Occupation
from torch_gsbog.exact.progress import Progress
from torch_gsbog.ops import native
from torch_gsbog.ops.segments import segment_sum
from torch_gsbog.ops.sweep import Span, sweep_table
from torch_gsbog.problem import Problem

_MOST_ACCURACY = 1e-9
# A central difference of two sweeps, over this many nats a step.
_NUDGE = 1e-5


class _Adjoint(NamedTuple):
    occupation: Occupation
    response: Response  # to A − μ
    targets: list[Tensor]  # μ of each commodity's targets
    terms: list[Charges]  # and of each convex cost


def adjoint_slopes(
    problem: Problem,
    solution: Solution,
    result: Result,
    outer: Tensor,
    needed: tuple[bool, ...],
    tol: float,
) -> list[Tensor | None]:
    """The slopes of ⟨outer, result⟩ in the `Inputs`, and then in what each convex cost tracks."""
    wanted = Inputs(*needed[: len(Inputs._fields)])  # type: ignore[arg-type]
    if wanted.probabilities and not bool(problem.rate.all()):
        raise RuntimeError(
            f"{result.kind}() has no gradient in a rate of zero. Give such edges a small rate, "
            "or close them with an infinite EdgeCost."
        )
    adjoint = _solve(problem, solution, result, outer, max(tol, _MOST_ACCURACY))
    occupation, (by_cell, by_arc, _) = adjoint.occupation, adjoint.response
    steps, nodes, edges = problem.steps, problem.num_nodes, problem.num_edges

    def on_cells() -> Tensor:
        return segment_sum(-by_cell, occupation.chain.cell, (steps + 1) * nodes).view(-1, nodes)

    def on_moves(rows: int) -> Tensor:
        keys, slots = occupation.chain.slot, edges + nodes
        if rows > 1:
            keys = keys + occupation.step_of(slice(None)) * slots
        by_slot = by_arc.new_zeros(rows * slots).index_add_(0, keys, by_arc)
        return -problem.walk.by_move(by_slot.view(rows, slots))

    terms, slopes = problem.terms, dict.fromkeys(Inputs._fields, None)
    found: dict[str, Tensor] = {}
    if wanted.probabilities:
        probabilities = problem.move_probabilities()
        by_move = on_moves(len(torch.atleast_2d(probabilities))).view_as(probabilities)
        found["probabilities"] = (-by_move / probabilities).where(probabilities > 0, 0.0)
    if wanted.node or wanted.terminal or wanted.functions:
        table = on_cells()
        found["terminal"], found["functions"] = table[-1], problem.dt * table[:-1]
        if terms.node is not None:
            found["node"] = found["functions"].sum_to_size(terms.node.shape)
    if wanted.edge and terms.edge is not None:
        found["edge"] = on_moves(len(terms.edge))[:, :edges]
    if wanted.source or wanted.target:
        found["source"], found["target"] = _end_slopes(problem, solution, result, outer, adjoint)
    own: list[Tensor | None] = []
    for term, answer, tracked in zip(
        terms.convex, adjoint.terms, needed[len(slopes) :], strict=True
    ):
        if not tracked or term.is_limit:
            own.append(answer.table(term).flatten() if tracked else None)
        else:
            table = on_cells() if term.on == "node" else on_moves(len(term.times))[:, :edges]
            own.append(table[term.times.start : term.times.stop].flatten())
    return [*(found[name] if getattr(wanted, name) else None for name in slopes), *own]


def _solve(
    problem: Problem, solution: Solution, result: Result, outer: Tensor, tol: float
) -> _Adjoint:
    # A loss such as a logarithm can lean on masses that are next to nothing.
    weight = outer.abs() * (result.values > 0)
    leak = tol * min(1.0, ((weight * result.values).sum() / weight.max()).nan_to_num(1.0).item())
    policies = commodity_policies(solution.policy)
    dual = Dual(solution.commodities, solution.policy.walk, [], Progress(tol, 1, False))
    scalings = Point(solution.point.scalings, [])
    trial = dual.evaluate(scalings, tol, solution.log_kernels)
    occupation = dual.trace(
        trial._replace(point=scalings, policies=policies), leak, mend=bool(problem.terms.convex)
    )
    model = Model(dual, trial._replace(point=solution.point), occupation, problem.terms.convex)

    incidence = Incidence(occupation, model.links, model.spans)
    everywhere, watched = Covariance(occupation, slice(None)), incidence.arcs
    on_cells, on_arcs = _charge(occupation, result, outer)
    if joint := result.kind == "coupling":
        direct = _coupling_response(occupation, result, outer)
    else:
        covariance = everywhere if len(on_arcs) else Covariance(occupation, watched)
        direct = covariance(on_cells.clone(), on_arcs)
    by_arc = direct.by_arc[watched] if joint or len(on_arcs) else direct.by_arc
    change = incidence.gather(direct.by_cell, by_arc, torch.zeros_like(model.gradient))
    answer = model.answer(change, tol)
    on_cells, on_watched = incidence.spread(-answer, on_cells)
    if len(watched):
        on_arcs = on_arcs if len(on_arcs) else _zeros(occupation.chain.probability)
        on_arcs.index_add_(0, watched, on_watched)
    response = everywhere(on_cells, on_arcs)
    if joint:
        response = Response(*map(Tensor.add_, response, direct))
    targets, *terms = (
        Charges(b.keys, answer[s]) for b, s in zip(model.blocks, model.spans, strict=True)
    )
    sizes = [len(ends.targets) for ends in solution.commodities]
    return _Adjoint(occupation, response, list(targets.values.split(sizes)), terms)


def _charge(occupation: Occupation, result: Result, outer: Tensor) -> tuple[Tensor, Tensor]:
    """A, on each cell, and on each arc unless that is nothing."""
    chain, walk = occupation.chain, occupation.walk
    on_cells, on_arcs = torch.zeros_like(chain.mass), outer.new_empty(0)
    if result.kind == "marginals":
        on_cells = outer.flatten().index_select(0, chain.cell)
    elif result.kind == "edge_flow":
        by_slot = torch.nn.functional.pad(outer, (0, walk.num_nodes))[..., walk.move]
        keys = chain.slot
        if outer.dim() == 2:
            keys = keys + occupation.step_of(slice(None)) * walk.num_slots
        on_arcs = by_slot.flatten().index_select(0, keys)
    if result.commodity is not None:
        counted = occupation.commodity == result.commodity
        return on_cells * counted, on_arcs * counted[chain.origin[: len(on_arcs)]]
    return on_cells, on_arcs


def _coupling_response(occupation: Occupation, result: Result, outer: Tensor) -> Response:
    """A charge on a start and an end together is one on the end, for each start in turn."""
    assert result.pairs is not None
    chain, starts, walk = occupation.chain, occupation.starts, occupation.walk
    finishes = (chain.cell >= walk.steps * walk.num_nodes).nonzero().squeeze(1)
    if result.commodity is not None:
        finishes = finishes[occupation.commodity[finishes] == result.commodity]
    ends = chain.cell[finishes] - walk.steps * walk.num_nodes
    by_cell, by_arc = torch.zeros_like(chain.mass), _zeros(chain.probability)
    mean = outer.new_zeros(len(starts))
    ahead, mass = native.empty(outer.device, outer.dtype, 2, len(by_cell), 4)
    origins, counts = result.pairs[0].unique_consecutive(return_counts=True)
    columns = (own.split(counts.tolist()) for own in (result.pairs[1], outer))
    rows = list(zip(origins.tolist(), *columns, strict=True))
    for first in range(0, len(rows), 4):
        ahead.zero_(), mass.zero_()
        for column, (origin, reached, charge) in enumerate(rows[first : first + 4]):
            own = starts[chain.cell[starts] == origin]
            mass[own, column] = chain.mass[own]
            on_ends = outer.new_zeros(walk.num_nodes).index_copy_(0, reached, charge)
            ahead[finishes, column] = on_ends[ends]
        chain.meet_(ahead, mass, by_cell, by_arc)
        mean += (ahead[starts] * (mass[starts] > 0)).sum(1)
    behind = chain.push_(
        torch.zeros_like(by_cell).index_copy_(0, starts, mean * chain.mass[starts])
    )
    by_arc.sub_(behind.index_select(0, chain.origin)).mul_(chain.probability)
    return Response(by_cell.sub_(behind), by_arc, mean)


def _zeros(like: Tensor) -> Tensor:
    return native.empty(like.device, like.dtype, len(like)).zero_()


def _end_slopes(
    problem: Problem, solution: Solution, result: Result, outer: Tensor, adjoint: _Adjoint
) -> tuple[Tensor, Tensor]:
    """The mean of A − μ from each start, and μ at each end.

    Where there is no mass the chain has no cell, and the one-sided slope comes from sweeps.
    """
    occupation, starts = adjoint.occupation, adjoint.occupation.starts
    source, target = outer.new_zeros(2, len(solution.commodities), problem.num_nodes)
    source[occupation.commodity[starts], occupation.chain.cell[starts]] = adjoint.response.by_start
    sizes = [outer.flatten(), *adjoint.targets, *(charges.values for charges in adjoint.terms)]
    nudge = _NUDGE / max(torch.cat(sizes).abs().max().item(), 1e-100)
    for k, ends in enumerate(solution.commodities):
        target[k, ends.targets] = adjoint.targets[k]
        if len(ends.sources) == problem.num_nodes and len(ends.targets) in (0, problem.num_nodes):
            continue
        own = outer if result.commodity in (None, k) else 0 * outer
        ahead, behind = (
            _nudged_ends(problem, solution, result.kind, own, adjoint, k, source[k], size)
            for size in (nudge, -nudge)
        )
        slopes = ((behind - ahead) / (2 * nudge)).nan_to_num_(0, 0, 0)
        slopes[0, ends.sources], slopes[1, ends.targets] = (
            source[k, ends.sources],
            adjoint.targets[k],
        )
        source[k], target[k] = slopes
    return source.view_as(problem.source), target.view_as(problem.source)


def _nudged_ends(
    problem: Problem,
    solution: Solution,
    kind: str,
    outer: Tensor,
    adjoint: _Adjoint,
    commodity: int,
    by_start: Tensor,
    size: float,
) -> Tensor:
    """The log weights from each start and to each end, [2, N], if size · (A − μ) is charged."""
    walk, ends = solution.policy.walk, solution.commodities[commodity]
    scaling = solution.point.scalings[commodity]
    first = commodity_policies(solution.policy)[commodity].windows()
    weight = next(first)[1].potential.at(0, ends.sources) - walk.node_cost_at(0)[ends.sources]
    initial = torch.full_like(by_start, -torch.inf)
    initial[ends.sources] = ends.supply.log() - weight + size * by_start[ends.sources]
    every = torch.arange(walk.steps + 1, device=walk.device)
    if kind == "marginals":
        walk = walk._replace(node_cost=walk.node_cost[walk.cost_row] + size * outer, cost_row=every)
    elif kind == "edge_flow":
        charge = torch.nn.functional.pad(outer, (0, walk.num_nodes))[..., walk.move]
        if outer.dim() == 2:
            walk = walk._replace(log_weight=walk.log_weight[walk.weight_row], weight_row=every[:-1])
        walk = walk._replace(log_weight=walk.log_weight - size * charge)
    walk = ChargedWalk(walk, problem.terms.convex).at(adjoint.terms, -size)
    terminal = ends.terminal(scaling + size * adjoint.targets[commodity])
    return torch.stack(
        [
            sweep_table(way, Span.whole(way), end, way.steps)[0] - way.node_cost_at(0)
            for way, end in ((walk, terminal), (walk.reverse(), initial))
        ]
    )
