"""Fold chignolin in 10 ns, which it does by itself once in ten thousand tries.

The trajectory is downloaded once (4 MB), or read from the folder GSBOG_DATA. For a molecule of
your own, build a `MarkovModel` and pass it to `Folding`.
"""

from torch_gsbog import GSBoG
from torch_gsbog.applications import Folding
from torch_gsbog.datasets import Chignolin

problem = Folding(Chignolin()[0], free_energy_weight=10)
bridge = GSBoG().fit(problem)

print(problem.score(bridge))
mean, spread = problem.rmsd(bridge)
for step in range(0, problem.steps + 1, 40):
    print(f"{step / 20:4.0f} ns: RMSD {mean[step]:.2f} ± {spread[step]:.2f} nm")
print("The states on one path:", bridge.sample(1, seed=0)[0].unique_consecutive().tolist())
