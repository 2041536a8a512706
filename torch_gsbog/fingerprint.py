"""Text that is the same for equal settings in every process, and differs for all others.

`repr` is neither: it abridges and rounds tensors, and knows a function only by its address.
"""

import dis
import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

# The globals and classes of installed code are taken as fixed. The user's own are followed.
_INSTALLED = Path(sysconfig.get_path("stdlib")), Path(__file__).parent


def fingerprint(value: Any) -> str:
    """Like `repr` for plain values and dataclasses, with a digest for what else they hold."""
    return _describe(value, {})


def _describe(value: Any, seen: dict[int, tuple[Any, str]]) -> str:
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | PurePath):
        return repr(value)
    if id(value) not in seen:
        # Holding the value keeps its id from being used again.
        seen[id(value)] = value, "..."
        seen[id(value)] = value, _describe_anew(value, seen)
    return seen[id(value)][1]


def _describe_anew(value: Any, seen: dict[int, tuple[Any, str]]) -> str:
    def text(part: Any) -> str:
        return _describe(part, seen)

    kind = type(value)
    if kind in (list, tuple):
        return f"[{', '.join(map(text, value))}]"
    if kind in (set, frozenset):
        return f"{{{', '.join(sorted(map(text, value)))}}}"
    if kind is dict:
        return f"{{{', '.join(f'{text(key)}: {text(item)}' for key, item in value.items())}}}"
    if is_dataclass(kind) and _is_installed(kind):
        given = (f"{f.name}={text(getattr(value, f.name, None))}" for f in fields(kind) if f.init)
        return f"{kind.__name__}({', '.join(given)})"
    if isinstance(value, ModuleType) or (isinstance(value, type) and _is_installed(value)):
        return value.__name__
    name = value.__name__ if isinstance(value, FunctionType | type) else kind.__name__
    # PyG cuts whatever stands in angle brackets, as in <lambda>.
    return f"{name.strip('<>')}#{_digest(text(_contents(value)).encode())}"


def _contents(value: Any) -> Any:
    """All that an object's behaviour depends on."""
    if isinstance(value, Tensor):
        if value.layout != torch.strided:
            coo = value.detach().to_sparse_coo().coalesce()
            return list(coo.shape), coo.indices(), coo.values()
        flat = value.detach().cpu().flatten().clone(memory_format=torch.contiguous_format)
        return list(value.shape), str(value.dtype), _digest(flat.view(torch.uint8).numpy())
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value.shape, value.dtype.str, _digest(value.tobytes())
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, FunctionType):
        cells = [_held(cell) for cell in value.__closure__ or ()]
        read = None if _is_installed(value.__code__) else _globals_read(value)
        return value.__code__, read, cells, value.__defaults__, value.__kwdefaults__
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    if isinstance(value, property):
        return value.fget
    if isinstance(value, type):
        own = {k: v for k, v in vars(value).items() if not k.startswith("__") or callable(v)}
        return value.__bases__, own
    try:
        parts = value.__reduce_ex__(4)
    except Exception:  # such as a lock or an open file, which is no setting
        return None
    if isinstance(parts, str):
        return parts, getattr(value, "__wrapped__", None)
    return [list(part) if isinstance(part, Iterator) else part for part in parts]


def _held(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


def _globals_read(function: FunctionType) -> dict[str, Any]:
    """The globals that a function reads, and what it reads from the user's own modules."""
    codes, found = [function.__code__], {}
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        for step in dis.get_instructions(code):
            if step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__:
                found[step.argval] = value = function.__globals__[step.argval]
                if isinstance(value, ModuleType) and not _is_installed(value):
                    found |= {f"{step.argval}.{k}": vars(value).get(k) for k in code.co_names}
    return found


def _is_installed(thing: CodeType | ModuleType | type) -> bool:
    if isinstance(thing, CodeType):
        file = thing.co_filename
    else:
        name = thing.__module__ if isinstance(thing, type) else thing.__name__
        if name.partition(".")[0] in sys.stdlib_module_names:
            return True
        file = getattr(sys.modules.get(name), "__file__", None) or ""
    path = Path(file)
    return any(map(path.is_relative_to, _INSTALLED)) or "-packages" in file


def _digest(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
