"""Assign ten couriers to ten parcels, and compare the learned plan with the optimum."""

from pathlib import Path

import torch

from torch_gsbog import GSBoG
from torch_gsbog.applications import Assignment

torch.manual_seed(0)
couriers, parcels = torch.rand(2, 10, 2)
problem = Assignment(torch.cdist(couriers, parcels))
bridge = GSBoG().fit(problem)

print("Each courier's parcel:", problem.assign(bridge).tolist())
print(problem.score(bridge))

Path("outputs").mkdir(exist_ok=True)
problem.plot(bridge).savefig("outputs/assignment.png")
