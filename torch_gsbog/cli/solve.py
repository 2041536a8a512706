"""`gsbog solve`."""

import sys
from contextlib import redirect_stdout
from typing import Any

from jsonargparse import SUPPRESS
from pytorch_lightning import seed_everything
from pytorch_lightning.loggers import WandbLogger

from torch_gsbog import exact
from torch_gsbog.bridge.storage import save
from torch_gsbog.cli.parser import Parser
from torch_gsbog.cli.problem_options import add_problem_options, build_problem
from torch_gsbog.cli.results import add_result_options, claim_folder, print_report, write_results
from torch_gsbog.errors import ConvergenceError
from torch_gsbog.tracking import log_bridge, loggers
from torch_gsbog.tracking.failures import wandb_may_fail


def solve(args: list[str]) -> None:
    """Find the optimal policy by exact sweeps."""
    parser = _parser()
    config = parser.read(args)
    with redirect_stdout(sys.stderr):
        if not isinstance(config.seed_everything, bool):
            seed_everything(config.seed_everything, verbose=False)
        for key in ("model", "trainer"):
            config.pop(key, None)
        problem = build_problem(parser.instantiate(config))
        folder = claim_folder(config)
        try:
            bridge = exact.solve(problem, tol=config.tol, max_iterations=config.max_iterations)
        except ConvergenceError as error:
            if error.bridge is None:
                raise
            save(error.bridge, folder / "unconverged.pt")
            kept = f"The best bridge so far is in {folder / 'unconverged.pt'}."
            raise ConvergenceError(f"{error} {kept}") from error
        report = write_results(bridge, folder, config)
        for logger in loggers(folder, config.wandb):
            if isinstance(logger, WandbLogger):
                with wandb_may_fail(logger):
                    logger.log_hyperparams(parser.plain(config))
                    log_bridge(logger, bridge)
                with wandb_may_fail(logger):
                    logger.experiment.finish()
    print_report(report, config.json)


def _parser() -> Parser:
    parser = Parser(prog="gsbog solve", description=solve.__doc__)
    parser.add_argument("-c", "--config", action="config", help="A YAML file of these options.")
    add_problem_options(parser)
    add_result_options(parser)
    parser.add_function_arguments(exact.solve, skip={"problem", "progress"}, as_group=False)
    text = "A seed for a problem that is drawn at random."
    parser.add_argument("--seed_everything", type=bool | int, default=0, help=text)
    # One config serves both solvers.
    for key in ("model", "trainer", "ckpt_path"):
        parser.add_argument(f"--{key}", type=Any, default=SUPPRESS, help=SUPPRESS)
    return parser
