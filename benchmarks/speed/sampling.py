"""Sampling paths on the road benchmark, against plain PyTorch that is handed the potentials."""

import time
from functools import partial

import torch
from torch import Tensor
from torch_geometric.utils import scatter

from benchmarks.instances import road
from benchmarks.measure import show_table, timed, timed_in_turns
from torch_gsbog import Bridge, GSBoG, Problem, solve
from torch_gsbog.costs import Congestion
from torch_gsbog.ops import native

PARTICLES = 50_000


def scatter_sampler(problem: Problem, potential: Tensor, particles: int) -> Tensor:
    """Each particle weighs its node's moves, and picks one by inverting their running sum."""
    walk = problem.walk
    log_weight, head, degree = walk.log_weight[0], walk.head.long(), walk.ptr.diff()
    path = [torch.multinomial(problem.source, particles, replacement=True)]
    for values in potential[1:]:
        count = degree.index_select(0, path[-1])
        owner, end = torch.repeat_interleave(count), count.cumsum(0)
        shift = walk.ptr.index_select(0, path[-1]) - (end - count)
        slot = torch.arange(len(owner)) + shift.index_select(0, owner)
        logit = (log_weight + values.index_select(0, head)).index_select(0, slot)
        top = scatter(logit, owner, dim_size=particles, reduce="max")
        running = (logit - top.index_select(0, owner)).exp_().cumsum_(0)
        upper = running.index_select(0, end - 1)
        lower = torch.cat([upper.new_zeros(1), upper[:-1]])
        draw = lower.lerp_(upper, torch.rand(particles, dtype=torch.float64))
        passed = (running < draw.index_select(0, owner)).long()
        choice = end - count + scatter(passed, owner, dim_size=particles)
        path.append(head.index_select(0, slot.index_select(0, choice)))
    return torch.stack(path, dim=1)


def table_sampler(problem: Problem, potential: Tensor, particles: int) -> Tensor:
    """Every node's law is built at every step and shared, as suits few nodes of low degree."""
    walk = problem.walk
    tail, width = walk.tail(), int(walk.ptr.diff().max())
    cell = (torch.arange(walk.num_slots) - walk.ptr[tail], tail)
    head = tail.new_zeros(width, walk.num_nodes).index_put_(cell, walk.head.long())
    log_weight = potential.new_full(head.shape, -torch.inf).index_put_(cell, walk.log_weight[0])
    path = [torch.multinomial(problem.source, particles, replacement=True)]
    for values in potential[1:]:
        bounds = (log_weight + values.take(head)).softmax(0).cumsum(0).float()
        draw = torch.rand(particles)
        choice = sum(row.index_select(0, path[-1]) < draw for row in bounds[:-1])
        path.append(head.take(choice * walk.num_nodes + path[-1]))
    return torch.stack(path, dim=1)


def written_out(bridge: Bridge) -> Tensor:
    """What it is worth to arrive at each node at each level, [steps + 1, N]."""
    walk, potential = bridge._policy
    nodes = torch.arange(walk.num_nodes)
    levels = range(walk.steps + 1)
    return torch.stack([potential.at(k, nodes) - walk.node_cost_at(k) for k in levels])


def distance_from(marginal: Tensor, paths: Tensor) -> float:
    """The total variation of where paths end: a sampler that is fast but wrong shows here."""
    ends = torch.bincount(paths[:, -1], minlength=len(marginal)) / len(paths)
    return (ends - marginal).abs().sum().item() / 2


def compare(name: str, bridge: Bridge) -> list[list[object]]:
    problem, potential, arrived = bridge.problem, written_out(bridge), bridge.marginals()[-1]
    samplers = [
        ("Bridge.sample", PARTICLES, 15, bridge.sample),
        ("PyTorch, scatter", PARTICLES, 2, partial(scatter_sampler, problem, potential)),
        ("PyTorch, table of laws", PARTICLES, 2, partial(table_sampler, problem, potential)),
        ("Bridge.sample", 10 * PARTICLES, 2, bridge.sample),
    ]
    # After other work, the system can take a second to give each thread a core of its own.
    settled = time.perf_counter() + 1.5
    while time.perf_counter() < settled:
        bridge.sample(PARTICLES)
    works = ((partial(sample, particles), repeats) for _, particles, repeats, sample in samplers)
    rows, timings = [], timed_in_turns(5, *works)
    for (sampler, particles, *_), timing in zip(samplers, timings, strict=True):
        nanoseconds = 1e9 * timing.median / (particles * problem.steps)
        figures = [f"{nanoseconds:.3g}", f"{timing.median / timings[0].median:.3g}"]
        error = distance_from(arrived, timing.result)
        rows.append([name, sampler, particles, timing, *figures, f"{error:.4f}"])
    return rows


def memory_floor(steps: int) -> list[object]:
    """What it takes just to fill new memory of the paths' size."""
    new = partial(native.empty, torch.device("cpu"), torch.int64, PARTICLES, steps + 1)
    timing = timed(lambda: new().fill_(0), 15)
    name = f"Filling the output, {timing.result.nbytes / timing.median / 1e9:.3g} GB/s"
    return ["", name, PARTICLES, timing, f"{1e9 * timing.median / (PARTICLES * steps):.3g}", "", ""]


def main() -> None:
    torch.manual_seed(0)
    instance = road()
    exact = solve(instance.problem())
    learned = GSBoG(iterations=25).fit(
        instance.problem([Congestion(1e4)]), enable_progress_bar=False
    )
    columns = ["Bridge", "Sampler", "Paths", "Time", "ns a step", "Times the first", "Sampled TV"]
    rows = compare("exact", exact) + compare("learned", learned)
    show_table("sampling", columns, [*rows, memory_floor(instance.steps)])


if __name__ == "__main__":
    main()
