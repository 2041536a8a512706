"""What all commands share: the parser's manners, and the way to talk to the user."""

import ast
import json
import re
import shlex
import sys
from argparse import ArgumentError
from collections.abc import Iterator, Mapping
from itertools import pairwise
from pkgutil import resolve_name
from types import GenericAlias
from typing import Any, NoReturn

import yaml
from jsonargparse import ArgumentParser, Namespace, get_loader, set_loader
from jsonargparse.typing import path_type

from torch_gsbog.cli.signatures import read_arguments

InputPath: Any = path_type("r", "a file or a folder")

_KEYWORD = re.compile(
    r"(?<![\w.(-])(two_way|columns|sheet|decimal|encoding|steps|horizon|rates|tol)="
)
_COLUMNS = re.compile(r"""--columns=(\{(?:'[^']*'|"[^"]*"|[^'"}])*\})""")
# The lines of a type error that speak of Python's types, not of the user's value.
_TYPE_TALK = re.compile(r"Does not validate|Subtypes:|Errors:|NoneType|Given value( type|: \[)")
_TYPE_SYNTAX = re.compile(
    r"""Parser key "(\S+)"|a <class '(\S+)'>|a typing\.Literal|Not of type \S+ """
)
# YAML reads these as truth values, nothing, or octal numbers.
_MISREAD_KEY = re.compile(r"(?i)on|off|yes|no|true|false|null|0\d+")
_load_yaml = get_loader("yaml")


def _load_with_keys_as_typed(text: str) -> Any:
    """`on` is an argument of `ConvexCost`, and `NO` or `007` may name a node."""
    tokens: list[Any] = list(yaml.scan(text, yaml.SafeLoader)) if ":" in text else []
    for before, token in reversed(list(pairwise(tokens))):
        is_key = isinstance(before, yaml.KeyToken)
        if is_key and getattr(token, "plain", False) and _MISREAD_KEY.fullmatch(token.value):
            text = f'{text[: token.start_mark.index]}"{token.value}"{text[token.end_mark.index :]}'
    return _load_yaml(text)


set_loader("yaml", _load_with_keys_as_typed, (yaml.YAMLError,))


class Parser(ArgumentParser):
    """Raises on a mistake, where the default prints some hundred options and exits.

    An `outline` imports none of the classes that options may name. It gives the help, and checks
    all options but those.
    """

    def __init__(self, *args: Any, outline: bool = False, **options: Any) -> None:
        options.update(exit_on_error=False, allow_abbrev=False)
        super().__init__(*args, **options)
        self._outline = outline
        self._unchecked: set[str] = set()
        self._outlined: set[str] = set()

    def add_config_option(self) -> None:
        text = "A YAML file of these options."
        if not self._outline:
            self.add_argument("-c", "--config", action="config", help=text)
            return
        self.add_argument("-c", "--config", metavar="FILE", help=text)
        self._add_unchecked(self, "print_config", "Print all options as such a file, and stop.", "")

    def add_class_option(
        self, group: Any, name: str, class_path: str, text: str, many: bool = False
    ) -> None:
        if self._outline:
            self._add_unchecked(group, name, text, "CLASS")
        else:
            one = resolve_name(class_path)
            kind = GenericAlias(list, (one,)) if many else one
            group.add_argument(f"--{name}", type=kind | None, help=text)

    def add_outline_of(self, class_path: str, key: str, defaults: Mapping[str, Any] = {}) -> None:
        """Stand in for `add_class_arguments`."""
        group = self.add_argument_group(f"The arguments of {class_path.rpartition('.')[2]}")
        if (arguments := read_arguments(class_path)) is None:
            return self._add_unchecked(group, key, f"Set one as --{key}.NAME VALUE.", "CONFIG")
        self._outlined.add(key)
        for name, kind, default, text in arguments:
            text, default = text.replace("%", "%%"), defaults.get(name, default)
            if kind is None:
                self._add_unchecked(group, f"{key}.{name}", text, name.upper(), default)
            else:
                group.add_argument(f"--{key}.{name}", type=kind, default=default, help=text)

    def read(self, args: list[str]) -> Namespace:
        """Parse a command line. Files become absolute, so that a saved config works anywhere."""
        switches = {f"--{action.dest}" for action in self._actions if action.const is True}
        words = [re.sub(r"(?<=^--)[\w.-]+", lambda m: m[0].replace("-", "_"), a) for a in args]
        # A switch would otherwise take the file name after it for its value.
        words = [
            f"{word}=true" if word in switches and after not in ("true", "false") else word
            for word, after in zip(words, [*words[1:], ""], strict=False)
        ]
        config = self.parse_args(list(self._to_check(words)))
        for key, value in list(config.items()):
            if isinstance(value, InputPath):
                config[key] = InputPath(value.absolute)
        return config

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        lines = [line for line in message.splitlines() if not _TYPE_TALK.search(line)]
        text = "; ".join(line.strip(" -") for line in lines).replace(":;", ":")
        raise ArgumentError(None, _TYPE_SYNTAX.sub(lambda m: m[1] or m[2] or "", text)) from ex

    def plain(self, config: Namespace) -> dict[str, Any]:
        """A parsed config as plain values under the options' names, such as `model.rank`."""
        return dict(_flatten(json.loads(self.dump(config, format="json"))))

    def _add_unchecked(
        self, group: Any, name: str, text: str, value: str, default: Any = None
    ) -> None:
        group.add_argument(f"--{name}", metavar=value, default=default, help=text)
        self._unchecked.add(name)

    def _to_check(self, words: list[str]) -> Iterator[str]:
        """The words without the options that an outline cannot check, and their values."""
        awaits_value = False
        for word in words:
            key, equals, _ = word.removeprefix("--").partition("=")
            parts = key.rstrip("+").split(".")
            within = {".".join(parts[:count]) for count in range(1, len(parts) + 1)}
            if word.startswith("--") and (within & self._unchecked or key in self._outlined):
                awaits_value = not equals
            elif awaits_value and not word.startswith("--"):
                awaits_value = False
            else:
                awaits_value = False
                yield word


def _flatten(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def switch(default: bool | None = False) -> dict[str, Any]:
    """The settings of an option that stands alone, or takes true or false to overrule a config."""
    return {"type": bool | None, "nargs": "?", "const": True, "default": default}


def as_options(message: str) -> str:
    """The library's remedies name keyword arguments, which here are options."""

    def for_a_shell(found: re.Match[str]) -> str:
        try:
            text = json.dumps(ast.literal_eval(found[1]), ensure_ascii=False)
        except (ValueError, SyntaxError, TypeError):  # it has ... for the user to fill in
            text = found[1].replace("'", "")
        return f"--columns {shlex.quote(text)}"

    return _COLUMNS.sub(for_a_shell, _KEYWORD.sub(r"--\g<0>", message))


def say(message: str) -> None:
    """All but the result goes to stderr, so that stdout can be piped."""
    print(message, file=sys.stderr)
