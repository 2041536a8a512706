"""What a loss sees: a potential and its policy, wherever the particles of an iteration went."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_gsbog.ops.losses import Batch
from torch_gsbog.ops.policy import Policy
from torch_gsbog.ops.segments import expand_rows, segment_logsumexp
from torch_gsbog.ops.walk import Walk


class Rollouts(NamedTuple):
    """One direction at the *cells*, or (step, node) pairs, that either direction's particles visit.

    Both directions list the same cells in the same order, and each counts steps from its own
    start. The potential, the normaliser and the log probabilities carry gradients. They are −∞
    where the end is out of reach.
    """

    # For each cell.
    step: Tensor
    node: Tensor
    mass: Tensor  # of this direction's particles
    other_mass: Tensor  # of the other's
    weight: Tensor  # of all particles together
    cost: Tensor  # Δt·f, as far as it does not depend on the density
    price: Tensor  # the rest of Δt·f
    log_potential: Tensor  # Y or Ŷ, plus the cell's own Δt·f
    log_normaliser: Tensor  # log Σ_y P(x, y)·exp(Y(y)) on arrival at y; −∞ at the last

    # For each move out of a cell: along an edge, or staying put.
    tail: Tensor  # the cell that it leaves
    head: Tensor  # the cell that it enters, or −1 if no particle is there
    move: Tensor  # its place in `edge_index`, or E + node for a stay
    log_reference: Tensor  # log P(x, y), less the edge's cost and toll
    head_log_potential: Tensor  # Y or Ŷ where it leads
    log_prob: Tensor  # under the policy

    has_durations: bool = False  # whether some moves skip steps


def evaluate(policy: Policy, batch: Batch, mass: Tensor | None = None) -> Rollouts:
    """Evaluate the potential once at each cell, and at each other place to which a move leads."""
    walk, size = policy.walk, len(batch.cells.node)
    step, node = batch.cells.levels(), batch.cells.node.long()
    tail, slot, levels, nodes, place = reach_of(walk, batch)
    potential = policy.potential.at(levels, nodes)
    cost = walk.node_cost[walk.cost_row[levels], nodes]
    here, there = place[:size], place[size:]
    cell_at = torch.full_like(nodes, -1).index_copy_(0, here, torch.arange(size).to(here))

    log_reference = walk.log_weight[walk.weight_row[step[tail]], slot]
    ahead = (potential - cost)[there]
    normaliser = segment_logsumexp(log_reference + ahead, tail, size)
    log_prob = log_reference + ahead - normaliser.nan_to_num(neginf=0)[tail]
    masses = batch.weight if mass is None else mass, batch.other_mass, batch.weight
    cells = step, node, *masses, cost[here], batch.price, potential[here]
    moves = tail, cell_at[there], walk.move[slot], log_reference, ahead, log_prob
    return Rollouts(*cells, normaliser, *moves, walk.has_durations)


class Reach(NamedTuple):
    """The moves out of some cells, and the distinct places at which the losses read a potential."""

    tail: Tensor  # [moves]
    slot: Tensor  # [moves]
    level: Tensor  # [places]
    node: Tensor  # [places]
    place: Tensor  # [cells + moves]: of each cell, then of each move's head


def reach_of(walk: Walk, batch: Batch) -> Reach:
    step, node = batch.cells.levels(), batch.cells.node.long()
    size, moving = walk.num_nodes, (step < walk.steps).nonzero().squeeze(1)
    owner, slot = expand_rows(walk.ptr, node[moving])
    tail = moving[owner]
    arrival = step[tail] + walk.durations()[slot]
    tail, slot, arrival = (part[arrival <= walk.steps] for part in (tail, slot, arrival))
    keys = torch.cat([step * size + node, arrival * size + walk.head[slot]])
    distinct, place = keys.unique(return_inverse=True)
    return Reach(tail, slot, distinct // size, distinct % size, place)
