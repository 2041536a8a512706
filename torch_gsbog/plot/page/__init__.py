"""Flows as one HTML page that works offline: a map, totals and tables.

The map rests on Leaflet 1.9.4. `leaflet/` holds its released files, unchanged, and its licence.
"""

from torch_gsbog.plot.page.document import write_page
from torch_gsbog.plot.page.panel import Table

__all__ = ["Table", "write_page"]
