"""The scalings of all graphs of a batch. One column of a sweep serves a target in every graph."""

from torch import Tensor

from torch_gsbog.duality.ends import Ends
from torch_gsbog.duality.scalings import Fit, fit_scaling
from torch_gsbog.exact.progress import Progress
from torch_gsbog.ops.scaling import quick_scalings
from torch_gsbog.ops.sweep import sweep_columns
from torch_gsbog.ops.walk import Walk
from torch_gsbog.problem.batch import place_in_graph

_MOST_COLUMNS, _MOST_PAIRS = 256, 2**25


def fit_each_graph(
    walk: Walk, batch: Tensor, ends: Ends, progress: Progress, guess: Tensor | None
) -> Fit | None:
    """With the error of the worst graph. None if the graphs are too large for columns."""
    rows, columns = (place_in_graph(nodes, batch) for nodes in (ends.sources, ends.targets))
    graphs, height, width = int(batch[-1]) + 1, int(rows[1].max()) + 1, int(columns[1].max()) + 1
    if width > _MOST_COLUMNS or graphs * height * width > _MOST_PAIRS:
        return None

    def padded(values: Tensor, places: tuple[Tensor, Tensor], size: int) -> Tensor:
        return values.new_zeros(graphs, size).index_put_(places, values)

    starts = padded(ends.sources, rows, height).flatten()
    log_kernel = sweep_columns(walk, ends.span, starts, ends.targets, progress.swept, columns[1])
    log_kernel = log_kernel.view(graphs, height, width)
    supply = padded(ends.share * ends.supply, rows, height)
    demand = padded(ends.share * ends.demand, columns, width)
    start = padded(ends.demand.log() if guess is None else guess, columns, width)
    tol = progress.tol
    scaling, errors = quick_scalings(log_kernel, supply, demand, start, tol, tol, progress.left)
    for graph in (errors > tol).nonzero().flatten().tolist():
        sent, wanted = supply[graph] > 0, demand[graph] > 0
        small = log_kernel[graph, sent][:, wanted], supply[graph, sent], demand[graph, wanted]
        progress.iterations = 0
        fit = fit_scaling(*small, tol, None, progress.left, progress.iterated)
        scaling[graph, wanted], errors[graph] = fit
    return Fit(scaling[columns], errors.max().item())
