"""Generalized Schrödinger Bridges on Graphs, for PyTorch Geometric."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

# Each name's module is imported at its first use: `solve` needs no Lightning, and `gsbog --help`
# no torch.
_HOMES = {
    "Bridge": "bridge",
    "ConvergenceError": "errors",
    "ConvergenceWarning": "errors",
    "GSBoG": "learn",
    "InfeasibleError": "errors",
    "Problem": "problem",
    "ProblemDataModule": "learn",
    "assign_trips": "exact.traffic",
    "load": "bridge",
    "solve": "exact",
}

if TYPE_CHECKING:
    from torch_gsbog.bridge import Bridge as Bridge
    from torch_gsbog.bridge import load as load
    from torch_gsbog.errors import ConvergenceError as ConvergenceError
    from torch_gsbog.errors import ConvergenceWarning as ConvergenceWarning
    from torch_gsbog.errors import InfeasibleError as InfeasibleError
    from torch_gsbog.exact import solve as solve
    from torch_gsbog.exact.traffic import assign_trips as assign_trips
    from torch_gsbog.learn import GSBoG as GSBoG
    from torch_gsbog.learn import ProblemDataModule as ProblemDataModule
    from torch_gsbog.problem import Problem as Problem
else:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        if name.isidentifier() and name[0] != "_" and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})
