"""The arguments of a class, read from its source, since importing it would import torch."""

import ast
from functools import reduce
from importlib.util import find_spec
from operator import or_
from pathlib import Path
from typing import Any, NamedTuple

import docstring_parser

_PLAIN = {"int": int, "float": float, "bool": bool, "str": str, "None": None}


class Argument(NamedTuple):
    """`kind` is None unless it is made of numbers, text and truth values alone."""

    name: str
    kind: Any
    default: Any
    help: str


def read_arguments(class_path: str) -> list[Argument] | None:
    """None if the source does not show them all."""
    package, *modules, name = class_path.split(".")
    if (spec := find_spec(package)) is None or spec.origin is None:
        return None
    path = Path(spec.origin).parent.joinpath(*modules).with_suffix(".py")
    owner = _find(ast.parse(path.read_bytes()), name) if path.is_file() else None
    if owner is None or (init := _find(owner, "__init__")) is None or init.args.kwarg:
        return None
    text = ast.get_docstring(init) or ast.get_docstring(owner) or ""
    described = docstring_parser.parse(text, docstring_parser.Style.GOOGLE).params
    helps = {one.arg_name: (one.description or "").split("\n\n")[0] for one in described}
    arguments = [*init.args.args[1:], *init.args.kwonlyargs]
    defaults = [*init.args.defaults, *init.args.kw_defaults]
    defaults[:0] = [None] * (len(arguments) - len(defaults))
    return [
        Argument(one.arg, _plain_type(one.annotation), _literal(default), helps.get(one.arg, ""))
        for one, default in zip(arguments, defaults, strict=True)
    ]


def _find(parent: Any, name: str) -> Any:
    return next((node for node in parent.body if getattr(node, "name", None) == name), None)


def _plain_type(annotation: ast.expr | None) -> Any:
    text = "" if annotation is None else ast.unparse(annotation)
    text = text.replace("Optional[", "None,").replace("Union[", "").replace("]", "")
    names = [name.strip() for name in text.replace("|", ",").split(",")]
    if not _PLAIN.keys() >= {*names}:
        return None
    return reduce(or_, (_PLAIN[name] for name in names))


def _literal(node: ast.expr | None) -> Any:
    try:
        return None if node is None else ast.literal_eval(node)
    except ValueError:
        return None
