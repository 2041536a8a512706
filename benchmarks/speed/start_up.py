"""How soon `gsbog` answers a call for help or a mistake, beside importing torch."""

import subprocess
import sys

from benchmarks.measure import Timing, show_table, timed

# The arguments, and the exit status that they must give.
CALLS = {
    "--help": 0,
    "plan --help": 0,
    "solve --help": 0,
    "fit --help": 0,
    "solve --stpes 5": 2,
    "fit --trainer.max_steps many": 2,
}


def python(*arguments: str, status: int = 0) -> Timing:
    """Each run is a new process, with the files already in the cache."""
    command = [sys.executable, *arguments]
    timing = timed(lambda: subprocess.run(command, capture_output=True), repeats=3)
    assert timing.result.returncode == status, timing.result.stderr
    return timing


def main() -> None:
    torch = python("-c", "import torch")
    rows = [["import torch", torch, ""]]
    for call, status in CALLS.items():
        ours = python("-m", "torch_gsbog.cli", *call.split(), status=status)
        rows.append([f"gsbog {call}", ours, f"{ours.median / torch.median:.2f}"])
    show_table("start_up", ["Command", "Time", "÷ import torch"], rows)


if __name__ == "__main__":
    main()
