"""Route six depots' goods through Washington, with and without a price on crowding.

The roads are downloaded once (2 MB), or read from the folder GSBOG_DATA.
"""

from pathlib import Path

from torch_gsbog import GSBoG, plot, solve
from torch_gsbog.applications import SupplyChain
from torch_gsbog.datasets import WashingtonRoads

roads = WashingtonRoads()[0]
problem = SupplyChain(roads, steps=100, congestion=1e4)
bridge = GSBoG().fit(problem)

blind = solve(SupplyChain(roads, steps=100))
print(f"Peak occupancy without the price: {blind.report().sampled.peak_occupancy:.0f}")
print(f"Peak occupancy with it: {bridge.report().sampled.peak_occupancy:.0f}")
print(f"Hops beyond the shortest paths: {problem.path_overhead(bridge).mean():.0%}")
for (depot, shop), amount in list(problem.deliveries(bridge).items())[:5]:
    print(f"{amount:5.0f} units go from junction {depot} to {shop}")

Path("outputs").mkdir(exist_ok=True)
plot.flow(bridge).savefig("outputs/supply_chain.png")
