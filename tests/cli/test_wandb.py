"""The real W&B client, only ever offline."""

import json
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock, create_autospec

import pytest
import yaml
from PIL import Image

from tests.cli.conftest import FILES, rows_of
from tests.cli.test_fit import watch
from torch_gsbog import load
from torch_gsbog.tracking import dashboard

ROOT = Path(__file__).parents[2]
SHORT = ("--trainer.max_steps=3", "--trainer.log_every_n_steps=1", "--out=plan")

pytestmark = pytest.mark.filterwarnings("ignore::torch_gsbog.ConvergenceWarning")


@pytest.fixture(scope="module", autouse=True)
def wandb(tmp_path_factory):
    home = tmp_path_factory.mktemp("wandb")
    with pytest.MonkeyPatch.context() as patch:
        settings = {"MODE": "offline", "ERROR_REPORTING": "false", "CONSOLE": "off"}
        settings |= {"X_DISABLE_STATS": "true", "X_DISABLE_META": "true", "DISABLE_GIT": "true"}
        settings |= {f"{kind}_DIR": str(home / kind) for kind in ("CACHE", "CONFIG", "DATA")}
        for name, value in settings.items():
            patch.setenv(f"WANDB_{name}", value)
        client = pytest.importorskip("wandb")
        yield client
        client.teardown()


def read_run(folder):
    from tests.cli.wandb_log import read_run

    return read_run(folder)


def assert_holds_the_bridge(run, folder):
    report = json.loads((folder / "report.json").read_text())
    for key in ("objective", "terminal_tv", "gap", "peak_occupancy", "mean_congestion"):
        assert run.last[f"report/{key}"] == pytest.approx(report[key])
    with Image.open(run.files / run.last["flow_map.path"]) as picture:
        assert picture.width > 500
    table = json.loads((run.files / run.last["paths.path"]).read_text(encoding="utf-8"))
    written = [list(row.values())[1:] for row in rows_of(folder / "paths.csv")[:100]]
    assert [row[1:] for row in table["data"]] == written
    (artifact,) = (artifact for artifact in run.artifacts if artifact.type == "bridge")
    (entry,) = artifact.manifest.contents
    assert load(entry.local_path).objective().item() == pytest.approx(report["objective"])


def test_a_trial_of_the_sweep_records_all_that_the_dashboard_shows(gsbog, folder):
    pytest.importorskip("wandb_workspaces")
    sweep = yaml.safe_load((ROOT / "examples/sweep.yaml").read_text())
    trial = {name: choice["values"][-1] for name, choice in sweep["parameters"].items()}
    command = [word.replace("examples/", f"{ROOT}/examples/") for word in sweep["command"][2:-1]]
    settings = [f"--{name}={value}" for name, value in trial.items()]
    gsbog(*command, *settings, *SHORT, "--trainer.max_steps=25")

    run = read_run(folder / "plan")
    assert_holds_the_bridge(run, folder / "plan")
    assert run.project == sweep["project"]
    assert sweep["metric"]["name"] in run.last
    assert {name: run.config[name] for name in trial} == trial
    in_csv = [row["td_loss"] for row in rows_of(folder / "plan/logs/version_0/metrics.csv")]
    in_wandb = [row["td_loss"] for row in run.history if "td_loss" in row]
    assert len(in_wandb) == 25
    assert in_wandb == pytest.approx([float(value) for value in in_csv if value])

    workspace = dashboard("team", "gsbog")
    spec = workspace._to_model().model_dump_json()
    panels = [panel for section in workspace.sections for panel in section.panels]
    curves = [key for panel in panels for key in getattr(panel, "y", ())]
    assert len(curves) == 13
    assert set(curves) - set(run.last) == {"gap", "val_gap"}  # those of a family
    assert all(key in spec for key in (*curves, "flow_map", "paths", "td_weight"))


def test_a_family_shows_its_held_out_gap_and_a_prediction(gsbog, folder):
    family = "--two_way", "--congestion=30", "--random_depots=10", "--trainer.val_check_interval=1"
    printed = json.loads(gsbog("fit", *FILES, *family, *SHORT, "--wandb=roads", "--json").out)
    run = read_run(folder / "plan")
    held_out = [row["val_gap"] for row in run.history if "val_gap" in row]
    assert len(held_out) == 3 and held_out[-1] == pytest.approx(printed["val_gap"])
    assert {"gap", "report/gap", "flow_map.path"} <= set(run.last)


def test_an_exact_bridge_is_recorded_too(gsbog, folder):
    gsbog("solve", *FILES, "--wandb=roads", "--out=plan")
    assert_holds_the_bridge(read_run(folder / "plan"), folder / "plan")


@pytest.fixture
def run(wandb, monkeypatch, no_pictures):
    """A stand-in for the run that `wandb.init` starts."""
    run = Mock(id="1")
    monkeypatch.setattr(wandb, "init", Mock(return_value=run))
    return run


@pytest.mark.filterwarnings("always:W&B")
@pytest.mark.parametrize(
    ("request_", "failing"),
    [
        *(("fit --wandb=roads", name) for name in ("setup", "init", "log_artifact", "finish")),
        ("fit --trainer.logger=WandbLogger", "log"),
        ("solve --wandb=roads", "init"),
    ],
)
def test_an_error_from_wandb_is_one_warning(gsbog, wandb, monkeypatch, run, request_, failing):
    broken = Mock(side_effect=wandb.errors.CommError("no network"))
    monkeypatch.setattr(wandb if failing in ("setup", "init") else run, failing, broken)
    result = gsbog(*request_.split(), *FILES, *SHORT[0 if "fit" in request_ else 2 :], "--json")
    assert result.err.count("warning: W&B failed with CommError: no network.") == 1
    objective = load("plan/bridge.pt").objective().item()
    assert json.loads(result.out)["objective"] == pytest.approx(objective)
    assert failing == "log" or broken.call_count == 1


@pytest.mark.parametrize("logger", ["false", "WandbLogger"])
def test_wandb_holds_beside_the_trainers_logger(gsbog, folder, wandb, run, logger):
    gsbog("fit", *FILES, "--wandb=roads", f"--trainer.logger={logger}", *SHORT)
    assert [call.kwargs["project"] for call in wandb.init.call_args_list] == ["roads"]
    assert sum("td_loss" in call.args[0] for call in run.log.call_args_list) == 3
    logs = folder / ("plan" if logger == "false" else "plan/logs/version_0")
    assert (logs / "checkpoints/last.ckpt").is_file()


@pytest.mark.parametrize(("name", "status"), [("crash", 1), ("SIGTERM", 130)])
def test_a_broken_run_is_closed(gsbog, run, name, status):
    gsbog("fit", *FILES, "--wandb=roads", watch(name=name, after=2), status=status)
    run.finish.assert_called_once_with(exit_code=int(name == "crash"))
    assert run.log_artifact.called == (name == "SIGTERM")


@pytest.mark.filterwarnings("default:W&B")
@pytest.mark.parametrize("request_", ["--wandb=roads", "--trainer.logger=WandbLogger"])
def test_without_a_login_training_logs_to_csv(gsbog, folder, wandb, monkeypatch, request_):
    login = create_autospec(wandb.login, return_value=False)
    online = SimpleNamespace(settings=SimpleNamespace(mode="online"))
    monkeypatch.setattr(wandb, "setup", lambda: online)
    monkeypatch.setattr(wandb, "login", login)
    monkeypatch.setattr(wandb, "init", pytest.fail)
    assert "warning: W&B has no login" in gsbog("fit", *FILES, request_, *SHORT).err
    login.assert_called_once_with(prompt=False, verify=False)
    assert rows_of(folder / "plan/logs/version_0/metrics.csv")


@pytest.mark.filterwarnings("default:W&B")
def test_without_wandb_training_logs_to_csv(gsbog, folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)
    assert "W&B is not installed" in gsbog("fit", *FILES, "--wandb=roads", *SHORT).err
    assert rows_of(folder / "plan/logs/version_0/metrics.csv")
