"""Trains on two gloo processes, and saves what each rank ends with. Run by test_distributed.py."""

import sys
from pathlib import Path

import torch
from pytorch_lightning import Callback, Trainer

from benchmarks.instances import grid_graph
from torch_gsbog import GSBoG, Problem, ProblemDataModule
from torch_gsbog.costs import Congestion
from torch_gsbog.datasets import towns
from torch_gsbog.learn import distributed

SETTINGS = {"particles": 128, "iterations": 150}


def crowded_grid():
    return Problem(grid_graph(8), {0: 1, 7: 1}, {63: 1.5, 56: 0.5}, 20, costs=[Congestion(200.0)])


class SaveRank(Callback):
    def __init__(self, folder):
        self.folder, self.parts = folder, []

    def on_train_start(self, trainer, model):
        whole_population = distributed.whole_population

        def watched(part):
            whole = whole_population(part)
            self.parts.append([(*part.cells, part.mass), (*whole.cells, whole.mass)])
            return whole

        distributed.whole_population = watched

    def on_train_end(self, trainer, model):
        ending = {
            "weights": [parameter.detach() for parameter in model.parameters()],
            "marginals": model.bridge().marginals(),
            "populations": self.parts[-1],
        }
        torch.save(ending, self.folder / f"rank{trainer.global_rank}.pt")


class SaveShare(Callback):
    def __init__(self, folder):
        self.folder, self.seen = folder, []

    def on_train_batch_start(self, trainer, model, batch, batch_idx):
        self.seen += [problem.source.tolist() for problem in batch]

    def on_train_end(self, trainer, model):
        torch.save([self.seen, model.state_dict()], self.folder / f"share{trainer.global_rank}.pt")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    torch.set_num_threads(1)
    torch.manual_seed(0)
    problem, callbacks = crowded_grid(), [SaveRank(folder)]
    options = {"devices": 2, "strategy": "ddp_fork", "enable_progress_bar": False}
    bridge = GSBoG(**SETTINGS).fit(problem, callbacks=callbacks, **options)
    assert bridge.problem is problem
    bridge.save(folder / "bridge.pt")

    data = ProblemDataModule(towns(6, size=4), validation=towns(2, size=4, seed=1))
    quiet = {"logger": False, "enable_checkpointing": False, "callbacks": [SaveShare(folder)]}
    Trainer(accelerator="cpu", max_epochs=1, **options, **quiet).fit(GSBoG(), datamodule=data)
