"""`gsbog predict`, and what `gsbog fit` does for a family of problems."""

import json
import sys
from collections.abc import Sized
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import torch
from jsonargparse import Namespace
from pytorch_lightning import Trainer
from pytorch_lightning import __version__ as lightning_version
from torch.utils.data import Subset

from torch_gsbog.bridge.storage_file import read_archive, replacing
from torch_gsbog.checks import as_count
from torch_gsbog.cli.options import FAMILY, READING, STATING, parser_of
from torch_gsbog.cli.parser import say
from torch_gsbog.cli.problems import build_problem, instantiated
from torch_gsbog.cli.reading import given_options
from torch_gsbog.cli.results import claim_folder, log_to_wandb, print_report, write_results
from torch_gsbog.datasets import random_depots
from torch_gsbog.learn import GSBoG, ProblemDataModule

_MOST_HELD_OUT = 20
_FIGURES = {
    "val_gap": "val_gap {:.3g}: held-out problems are at most this share above their optimum",
    "val_terminal_tv": "val_terminal_tv {:.3g}: the share of their mass that misses its target",
}


def predict(args: list[str]) -> None:
    parser = parser_of("predict")
    config = parser.read(args)
    with redirect_stdout(sys.stderr):
        options = instantiated(parser, config)
        require_checkpoint("CHECKPOINT", options.checkpoint, "model.ckpt that `gsbog fit` wrote")
        model = GSBoG.load_from_checkpoint(
            options.checkpoint, "cpu", weights_only=True, network=options.network
        )
        if not model._is_shared:
            raise ValueError(
                f"{options.checkpoint} was trained on one problem, and knows no other. "
                "Train with `gsbog fit --random_depots 300` or `--family`."
            )
        problem, folder = build_problem(options), claim_folder(config)
        bridge = model.predict(problem, config.gap)
        report = write_results(bridge, folder, config)
        log_to_wandb(bridge, folder, config.wandb, parser.plain(config))
    print_report(report, config.json)


def build_datamodule(options: Namespace) -> ProblemDataModule:
    """The problem or the family that the options state. The last of a family are held out."""
    given = given_options(options, "family", *FAMILY)
    if "family" in given:
        others = given_options(options, "random_depots", "problem", "graph", "costs")
        if others := others | given_options(options, *READING, *STATING):
            raise ValueError(
                f"Both family and {next(iter(others))} are set, and family already states it all. "
                "Change its own arguments, as --family.NAME VALUE."
            )
        family = given["family"]
    elif "random_depots" in given:
        count, like = as_count("--random_depots", given["random_depots"]), build_problem(options)
        ends = (int(end.count_nonzero()) for end in (like.source, like.target) if end is not None)
        family = random_depots(like, count, *ends)
    elif given:
        raise ValueError(f"--{next(iter(given))} is for a family. Add --family or --random_depots.")
    else:
        return ProblemDataModule(build_problem(options))

    size = len(family) if isinstance(family, Sized) else 0
    held_out = as_count("--held_out", given.get("held_out", min(size // 10, _MOST_HELD_OUT)), 0)
    if held_out >= size:
        raise ValueError(f"The family has {size} problems, and --held_out {held_out} leaves none.")
    kept = size - held_out
    say(f"Training on {kept} problems such as {family[0]!r}, with {held_out} held out.")
    validation: Any = Subset(family, range(kept, size)) if held_out else None
    return ProblemDataModule(Subset(family, range(kept)), validation, given.get("batch_size", 1))


def write_model(trainer: Trainer, folder: Path) -> dict[str, float]:
    """Returns the last figures. The trainer's own saving waits for ranks that may be gone."""
    model = trainer.lightning_module
    checkpoint = {"state_dict": model.state_dict(), "hyper_parameters": dict(model.hparams)}
    with replacing(folder / "model.ckpt", "wb") as file:
        torch.save(checkpoint | {"pytorch-lightning_version": lightning_version}, file)
    say(f"Wrote {folder / 'model.ckpt'}, for `gsbog predict`.")
    logged = {name: value for name, value in trainer.callback_metrics.items() if value.isfinite()}
    if "val_gap" not in logged:
        say("There is no held-out gap: no problem was held out, or no validation had come due.")
    return {name: logged[name].item() for name in _FIGURES if name in logged}


def print_figures(figures: dict[str, float], as_json: bool) -> None:
    if as_json:
        print(json.dumps(figures, indent=2))
    else:
        print(*(_FIGURES[name].format(value) for name, value in figures.items()), sep="\n")


def require_checkpoint(option: str, path: str, wanted: str) -> None:
    try:
        is_checkpoint = "state_dict" in read_archive(path)
    except (ValueError, TypeError, RuntimeError):
        is_checkpoint = False
    if not is_checkpoint:
        raise ValueError(f"{option} is {path}, which is not a whole checkpoint. Pass the {wanted}.")
