"""Every speed benchmark, one after another. Run nothing beside it."""

import subprocess
import sys

PARTS = [
    *("sampling", "reading", "start_up", "page", "populations"),
    *("exact", "exact_scale", "continuous", "busy", "layer", "batches", "routes", "traffic"),
    "planning",
    *("learning", "family", "scalability"),
]

if __name__ == "__main__":
    # A process each, so that none inherits another's memory or warm caches.
    commands = ([sys.executable, "-m", f"benchmarks.speed.{part}"] for part in PARTS)
    sys.exit(max(subprocess.run(command).returncode != 0 for command in commands))
