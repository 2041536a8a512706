"""The errors and warnings that callers may want to catch."""

from typing import Any


class InfeasibleError(ValueError):
    """No policy can carry the source to the target.

    Attributes:
        horizon: Where edges take time and the deadline is too short: no shorter one than this
            would do, with steps of the same length. Otherwise None.
    """

    def __init__(self, message: str = "", horizon: float | None = None) -> None:
        super().__init__(message)
        self.horizon = horizon


class ConvergenceError(RuntimeError):
    """The exact solver stopped short of its tolerance.

    Attributes:
        bridge: The best `Bridge` found.
        error: The error that it reached, on the scale of `tol`.
    """

    def __init__(self, message: str, bridge: Any = None, error: float = float("nan")) -> None:
        super().__init__(message)
        self.bridge = bridge
        self.error = error


class ConvergenceWarning(UserWarning):
    """Training ended before the learned bridge had converged."""
