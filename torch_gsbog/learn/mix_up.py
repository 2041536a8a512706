"""A plain refusal for a `Trainer` from `lightning`, the twin of `pytorch_lightning`."""

import sys

_TWINS_TYPE_CHECK = "lightning.pytorch.utilities.compile"


class NamesTheMixUp:
    """Lightning explains the mix-up only for its own classes, and for others says just that the
    model is no LightningModule. Before that it touches nothing of the model but `__class__`,
    which `isinstance` reads.
    """

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        if sys._getframe(1).f_globals.get("__name__") == _TWINS_TYPE_CHECK:
            raise TypeError(
                f"{type(self).__name__} is a `pytorch_lightning` module, but this Trainer is from "
                "the `lightning` package. Use `from pytorch_lightning import Trainer`."
            )
        return type(self)
