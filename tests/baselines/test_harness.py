import pytest

from benchmarks.paper import __main__ as command
from benchmarks.paper.harness import Table


def test_a_failing_row_costs_only_itself(tmp_path, monkeypatch):
    def part(study):
        table = Table(study, "inverses", ["x", "1 / x"])
        for x in (1, 0, 2):
            with table.row(str(x)) as write:
                write(1 / x)
            assert (tmp_path / "inverses.md").read_text().splitlines()[-1].startswith(f"| {x} |")

    monkeypatch.setattr(command, "PARTS", {"inverses": part})
    with pytest.raises(SystemExit, match=r"Failed: inverses: 0$"):
        command.main(["--out", str(tmp_path)])
    rows = (tmp_path / "inverses.md").read_text().splitlines()[2:]
    assert rows == ["| 1 | 1.0 |", "| 0 | failed |", "| 2 | 0.5 |"]
