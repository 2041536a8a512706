import csv
from types import SimpleNamespace

import pytest
from matplotlib.figure import Figure

from torch_gsbog.cli import main

ROADS = """from,to,cost,capacity
007,NA,1,30
007,Köln,2,40
NA,Köln,1,10
NA,Bonn,1,30
Köln,Bonn,1,40
Köln,Ulm,3,40
Bonn,Ulm,1,20
"""
DEPOTS = "node,supply\n007,100\nBonn,-40\nUlm,-60\n"
FILES = ("roads.csv", "--supply", "depots.csv")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A working folder with a small network in it."""
    (tmp_path / "roads.csv").write_text(ROADS, encoding="utf-8")
    (tmp_path / "depots.csv").write_text(DEPOTS)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def gsbog(capsys):
    """Run the command in this process, and check its exit status."""

    def run(*args, status=0):
        returned = main([str(arg) for arg in args])
        out, err = capsys.readouterr()
        assert returned == status, err
        assert "Traceback" not in err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a short run."""
    for name in ("flow", "training"):
        monkeypatch.setattr(f"torch_gsbog.plot.{name}", lambda _: Figure(figsize=(0.1, 0.1)))


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))
