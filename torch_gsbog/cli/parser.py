"""What all commands share: the parser's manners, and the way to talk to the user."""

import json
import re
import sys
from argparse import ArgumentError
from collections.abc import Iterator
from typing import Any, NoReturn

from jsonargparse import Namespace
from jsonargparse.typing import Path_fr
from pytorch_lightning.cli import LightningArgumentParser

# The lines of a type error that speak of Python's types, not of the user's value.
_TYPE_TALK = re.compile(r"Does not validate|Subtypes:|Errors:|NoneType|Given value type")
_TYPE_SYNTAX = re.compile(
    r"""Parser key "(\S+)"|a <class '(\S+)'>|a typing\.Literal|Not of type \S+ """
)


class Parser(LightningArgumentParser):
    """Raises on a mistake, where the default prints some hundred options and exits."""

    def __init__(self, *args: Any, **options: Any) -> None:
        options.update(exit_on_error=False, allow_abbrev=False)
        super().__init__(*args, **options)

    def read(self, args: list[str]) -> Namespace:
        """Parse a command line. Files become absolute, so that a saved config works anywhere."""
        switches = {f"--{action.dest}" for action in self._actions if action.const is True}
        words = [re.sub(r"(?<=^--)[\w.-]+", lambda m: m[0].replace("-", "_"), a) for a in args]
        # A switch would otherwise take the file name after it for its value.
        words = [
            f"{word}=true" if word in switches and after not in ("true", "false") else word
            for word, after in zip(words, [*words[1:], ""], strict=False)
        ]
        config = self.parse_args(words)
        for key, value in list(config.items()):
            if isinstance(value, Path_fr):
                config[key] = Path_fr(value.absolute)
        return config

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        lines = [line for line in message.splitlines() if not _TYPE_TALK.search(line)]
        text = "; ".join(line.strip(" -") for line in lines).replace(":;", ":")
        raise ArgumentError(None, _TYPE_SYNTAX.sub(lambda m: m[1] or m[2] or "", text)) from ex

    def plain(self, config: Namespace) -> dict[str, Any]:
        """A parsed config as plain values under the options' names, such as `model.rank`."""
        return dict(_flatten(json.loads(self.dump(config, format="json"))))


def _flatten(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def switch(default: bool | None = False) -> dict[str, Any]:
    """The settings of an option that stands alone, or takes true or false to overrule a config."""
    return {"type": bool | None, "nargs": "?", "const": True, "default": default}


def say(message: str) -> None:
    """All but the result goes to stderr, so that stdout can be piped."""
    print(message, file=sys.stderr)
