"""Pictures of a bridge and of its training.

They need no screen. Each still picture is returned as a matplotlib `Figure`: call its `savefig`,
or pass your own `ax` to draw into a larger figure.
"""

from torch_gsbog.plot.animation import animate
from torch_gsbog.plot.charts import coupling, occupancy
from torch_gsbog.plot.curves import training
from torch_gsbog.plot.maps import flow

__all__ = ["animate", "coupling", "flow", "occupancy", "training"]
