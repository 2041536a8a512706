"""`gsbog solve`."""

import sys
from contextlib import redirect_stdout

from torch_gsbog import exact
from torch_gsbog.cli.options import parser_of
from torch_gsbog.cli.problems import build_problem, instantiated
from torch_gsbog.cli.results import claim_folder, log_to_wandb, print_report, write_results
from torch_gsbog.errors import ConvergenceError


def solve(args: list[str]) -> None:
    parser = parser_of("solve")
    config = parser.read(args)
    with redirect_stdout(sys.stderr):
        problem = build_problem(instantiated(parser, config))
        folder = claim_folder(config)
        try:
            bridge = exact.solve(problem, tol=config.tol, max_iterations=config.max_iterations)
        except ConvergenceError as error:
            if error.bridge is None:
                raise
            error.bridge.save(folder / "unconverged.pt")
            kept = f"The best bridge so far is in {folder / 'unconverged.pt'}."
            raise ConvergenceError(f"{error} {kept}") from error
        report = write_results(bridge, folder, config)
        log_to_wandb(bridge, folder, config.wandb, parser.plain(config))
    print_report(report, config.json)
