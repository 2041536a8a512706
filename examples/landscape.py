"""Cross an energy landscape against ever shorter deadlines, in continuous time.

The network is downloaded once (0.7 MB), or read from the folder GSBOG_DATA. A rate matrix of your
own goes into `Problem` as it is, and the horizon is then in its unit of time.
"""

from torch_gsbog import Problem, solve
from torch_gsbog.datasets import EnergyLandscape

landscape = EnergyLandscape(beta=1.0)[0]

for horizon in (1e5, 1e3):
    bridge = solve(Problem(landscape, "source", "target", 20, horizon, continuous=True))
    print(f"Within {horizon:g}, crossing costs {bridge.objective():.2f} kT.")
    half = int((bridge.first_arrival() < 0.5).sum()) * bridge.problem.dt
    print(f"  Half of the mass has first reached the target by {half:g}.")
    for nodes, share in bridge.pathways(2):
        highest = landscape.free_energy[nodes].max()
        print(f"  {share:.0%} goes by {len(nodes)} minima, up to {highest:.1f} kT: {nodes}")

jumps = bridge.simulate(100, seed=0)
print(f"A path makes {len(jumps.node) / 100 - 1:.0f} jumps on average. The first one begins:")
for time, node in zip(jumps.time[:4].tolist(), jumps.node[:4].tolist(), strict=True):
    print(f"  minimum {node} from time {time:.1f}")
