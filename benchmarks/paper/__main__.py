"""Rerun the paper's experiments. Tables and figures go to outputs/paper."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

from benchmarks.measure import OUTPUTS
from benchmarks.paper import ablations, assignment, literal, molecules, supply_chain
from benchmarks.paper.harness import Study

PARTS = {
    "supply-chain": supply_chain.run,
    "molecules": molecules.run,
    "assignment": assignment.run,
    "ablations": ablations.run,
    "literal": literal.run,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default, all")
    parser.add_argument("--quick", action="store_true", help="tiny budgets, to see that it runs")
    parser.add_argument("--out", type=Path, default=OUTPUTS / "paper")
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}. Choose from {', '.join(PARTS)}.")

    options.out.mkdir(parents=True, exist_ok=True)
    study = Study(options.out, options.quick)
    for name in options.parts or PARTS:
        began = time.perf_counter()
        with study.attempt(name):
            PARTS[name](study)
        print(f"\n{name} took {time.perf_counter() - began:.0f} s", flush=True)
    if study.failures:
        raise SystemExit(f"Failed: {'; '.join(study.failures)}")


if __name__ == "__main__":
    main()
