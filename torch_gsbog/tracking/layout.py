"""The W&B dashboard."""

from typing import Any

_CURVES = {
    "Losses": ("loss", "ipf_loss", "td_loss", "path_loss"),
    "Quality": ("terminal_tv", "objective", "estimated_gap", "report/gap"),
    "Congestion": ("peak_occupancy", "report/mean_congestion", "report/max_load"),
    "Family": ("gap", "val_gap"),
}
_LOGARITHMIC = ("td_loss", "terminal_tv", "gap", "val_gap")


def dashboard(entity: str, project: str) -> Any:
    """A `wandb_workspaces` `Workspace` for a project's runs. Its `save()` puts it on the server.

    Args:
        entity: The W&B user or team.
        project: The W&B project.
    """
    import wandb_workspaces.reports.v2 as panels
    from wandb_workspaces import workspaces

    sections: dict[str, list[Any]] = {
        name: [panels.LinePlot(title=key, y=[key], log_y=key in _LOGARITHMIC) for key in keys]
        for name, keys in _CURVES.items()
    }
    sections["Plan"] = [
        panels.MediaBrowser(media_keys=["flow_map"]),
        panels.WeavePanelSummaryTable(table_name="paths"),
    ]
    swept: list[Any] = [panels.Config(key) for key in ("model.td_weight", "congestion")]
    results: list[Any] = [
        panels.SummaryMetric(key) for key in ("report/gap", "report/peak_occupancy")
    ]
    columns = [panels.ParallelCoordinatesPlotColumn(metric) for metric in swept + results]
    sections["Sweep"] = [panels.ParallelCoordinatesPlot(columns=columns)]
    return workspaces.Workspace(
        entity=entity,
        project=project,
        name="Bridges",
        settings=workspaces.WorkspaceSettings(x_axis="trainer/global_step"),
        sections=[
            workspaces.Section(name=name, panels=content, is_open=True)
            for name, content in sections.items()
        ],
    )
