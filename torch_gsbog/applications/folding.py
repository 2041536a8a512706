"""Steer a Markov state model from one basin to another."""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor
from torch_geometric.data import Data

from torch_gsbog.applications.markov_model import MarkovModel
from torch_gsbog.bridge import Bridge
from torch_gsbog.checks import as_count, as_factor
from torch_gsbog.costs import NodeCost
from torch_gsbog.problem import Problem


@dataclass(frozen=True)
class FoldingScore:
    """Free energies are in units of kT, above the lowest state of the two basins.

    Attributes:
        fold_rate: The share of all mass that ends in the target basin, free of sampling noise.
        barrier: The highest free energy on a path, averaged over sampled paths.
        mean_free_energy: The mean over those paths and over time.
    """

    fold_rate: float
    barrier: float
    mean_free_energy: float


class Folding(Problem):
    """Make a rare transition certain, by paths that stay close to the molecule's own.

    Args:
        model: What `MarkovModel.graph` returns, or the model itself for that method's defaults.
        free_energy_weight: Each state costs this times its F − min F, per unit of time.
        steps: The number of steps.
        horizon: The time allowed. With the default lag time of 0.1, 1 is ten lags.
            With a rate matrix it is in the matrix's own unit.
        continuous: Solve the continuous-time chain itself, as `Problem` does.

    Example:
        >>> model = MarkovModel([[0.98, 0.02, 0.0], [0.3, 0.4, 0.3], [0.0, 0.01, 0.99]])
        >>> problem = Folding(model.graph(source=[0], target=[2]), free_energy_weight=1)
        >>> round(problem.score(solve(problem)).fold_rate, 4)
        1.0
    """

    def __init__(
        self,
        model: Data | MarkovModel,
        free_energy_weight: float = 0.0,
        steps: int = 200,
        horizon: float = 1.0,
        continuous: bool = False,
    ) -> None:
        data = model.graph() if isinstance(model, MarkovModel) else model
        if not isinstance(data, Data) or "free_energy" not in data:
            raise ValueError(
                f"model is {model!r:.80}. Pass a MarkovModel, or the result of its graph method."
            )
        weight = as_factor("free_energy_weight", free_energy_weight)
        costs = (
            [NodeCost("free_energy", cast(float, weight))]
            if isinstance(weight, Tensor) or weight
            else []
        )
        super().__init__(
            data,
            "source",
            "target",
            steps=steps,
            horizon=horizon,
            costs=costs,
            continuous=continuous,
        )

    def score(self, bridge: Bridge, particles: int = 5000, seed: int | None = 0) -> FoldingScore:
        """The paper's metrics."""
        assert self.target is not None
        energy, folded = self.data.free_energy, self.target > 0
        paths = bridge.sample(as_count("particles", particles), seed)
        along = energy[paths] - energy[folded | (self.source > 0)].min()
        return FoldingScore(
            fold_rate=bridge.marginals()[-1, folded].sum().item(),
            barrier=along.amax(1).mean().item(),
            mean_free_energy=along.mean().item(),
        )

    def rmsd(self, bridge: Bridge) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of the states' RMSD at each instant, [steps + 1]."""
        if "rmsd" not in self.data:
            raise ValueError("The model has no rmsd. Pass one when you build the MarkovModel.")
        marginals, rmsd = bridge.marginals(), self.data.rmsd.double().nan_to_num()
        mean = marginals @ rmsd
        return mean, torch.sqrt((marginals * (rmsd - mean[:, None]) ** 2).sum(1))
