"""Loads the compiled kernels and calls them with raw buffers.

The libraries know nothing of torch, so one binary serves every torch version.
"""

import ctypes
import functools
import math
import os
import typing
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

_OUT_OF_MEMORY = 1
_HUGE_PAGE = 2**21
_LONG_OPERATION = 2**22
_scatter_only = os.environ.get("GSBOG_KERNELS") == "scatter"
_lent = ContextVar("lent", default=1)


def _load(device_type: str) -> ctypes.CDLL | None:
    spec = find_spec(f"torch_gsbog._{device_type}")
    reason = "were not built"
    if spec is not None and spec.origin is not None:
        try:
            return ctypes.CDLL(spec.origin)
        except OSError as error:
            reason = f"did not load ({error})"
    if device_type == "cpu" or spec is not None:
        name, tool = ("C++", "a C++17 compiler") if device_type == "cpu" else ("CUDA", "nvcc")
        warnings.warn(
            f"torch_gsbog's {name} kernels {reason}, so it runs on the slower scatter kernels. "
            f"For full speed, install {tool} and reinstall torch_gsbog.",
            stacklevel=2,
        )
    return None


_library = functools.cache(_load)


def available(kernel: str, device: torch.device) -> bool:
    """Whether to run the native version of `kernel` on this device."""
    built = not _scatter_only and hasattr(_library(device.type), f"gsbog_{kernel}")
    return built and (device.type != "cuda" or _runs_on(device))


@functools.cache
def _runs_on(device: torch.device) -> bool:
    """Whether the binary fits this GPU and its driver, which only a launch can tell."""
    try:
        call("probe", device)
    except RuntimeError as error:
        warnings.warn(
            f"{error} So torch_gsbog runs on the slower scatter kernels there. For full speed, "
            "reinstall it with GSBOG_CUDA_ARCH=native and an nvcc no newer than the driver.",
            stacklevel=2,
        )
        return False
    return True


@contextmanager
def scatter_kernels() -> Iterator[None]:
    """Run the scatter version of every kernel inside this block."""
    global _scatter_only
    before, _scatter_only = _scatter_only, True
    try:
        yield
    finally:
        _scatter_only = before


def kernel_threads() -> int:
    """The threads that the user allows."""
    return max(_lent.get(), torch.get_num_threads())


@contextmanager
def threads_to_kernels(size: float = 0) -> Iterator[None]:
    """Run torch on one thread inside this block, and the kernels on all.

    Torch's threads meet at a barrier after each short operation, and spin there. With one more
    process on their cores, that is several times slower than one thread. Only where tensors have a
    `size` of millions are the operations long enough, and torch then keeps its threads.
    """
    count = torch.get_num_threads()
    if count == 1 or size > _LONG_OPERATION or not available("sweep", torch.device("cpu")):
        yield
        return
    token = _lent.set(count)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(count)
        _lent.reset(token)


@contextmanager
def threads_to_torch(size: float) -> Iterator[None]:
    """Undo `threads_to_kernels` inside this block, if its work has a `size` of millions."""
    before = torch.get_num_threads()
    torch.set_num_threads(kernel_threads() if size > _LONG_OPERATION else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def custom_op(name: str, mutates_args: tuple[str, ...] = ()) -> Callable[..., Any]:
    """Register `torch_gsbog::<name>`. Torch 2.6 reads `typing.List[X]`, but not `list[X]`."""

    def register(function: Callable[..., Any]) -> Any:
        for key, hint in function.__annotations__.items():
            if typing.get_origin(hint) is list:
                old_list: Any = typing.List  # noqa: UP006
                function.__annotations__[key] = old_list[typing.get_args(hint)]
        define = torch.library.custom_op  # noqa: TID251
        return define(f"torch_gsbog::{name}", function, mutates_args=mutates_args)

    return register


def address(tensor: Tensor, dtype: torch.dtype, *shape: int) -> ctypes.c_void_p:
    """The address of a buffer, once it is known to be what the kernel will take it for.

    A size of -1 in `shape` matches any size.
    """
    fits = tensor.dim() == len(shape) and all(
        wanted in (-1, size) for wanted, size in zip(shape, tensor.shape, strict=True)
    )
    if tensor.dtype != dtype or not fits or not tensor.is_contiguous():
        raise ValueError(
            f"A kernel needs a contiguous {dtype} tensor of shape {list(shape)}, but got "
            f"{tensor.dtype} of shape {list(tensor.shape)} and strides {list(tensor.stride())}."
        )
    return ctypes.c_void_p(tensor.data_ptr())


def empty(device: torch.device, dtype: torch.dtype, *shape: int) -> Tensor:
    """A buffer for a kernel's output.

    NumPy asks the system for huge pages. On small ones, page faults take longer than the kernel.
    """
    if device.type == "cpu" and (size := math.prod(shape) * dtype.itemsize) >= _HUGE_PAGE:
        return torch.from_numpy(np.empty(size, dtype=np.uint8)).view(dtype).view(shape)
    return torch.empty(shape, dtype=dtype, device=device)


def common_device(*tensors: Tensor) -> torch.device:
    """The device of a kernel's buffers. It could not read those of another."""
    devices = {tensor.device for tensor in tensors}
    if len(devices) > 1:
        raise ValueError(f"A kernel got tensors on {sorted(map(str, devices))}. Use one device.")
    return devices.pop()


def call(kernel: str, device: torch.device, *arguments: Any) -> None:
    """Call `gsbog_<kernel>`, adding the thread count on CPU and the caller's stream on CUDA."""
    function = getattr(_library(device.type), f"gsbog_{kernel}")
    converted = [_to_c(argument) for argument in arguments]
    if device.type == "cuda":
        with torch.cuda.device(device):
            status = function(*converted, ctypes.c_void_p(torch.cuda.current_stream().cuda_stream))
    else:
        status = function(*converted, ctypes.c_int64(kernel_threads()))
    if status == _OUT_OF_MEMORY:
        raise MemoryError(f"The {kernel} kernel ran out of memory on {device}.")
    if status:
        cause = _cuda_error(status) if status < 0 else "a C++ exception"
        raise RuntimeError(f"The {kernel} kernel failed on {device}: {cause}.")


def _cuda_error(status: int) -> str:
    library: Any = _library("cuda")
    library.gsbog_error_string.restype = ctypes.c_char_p
    return f"{library.gsbog_error_string(status).decode()} (CUDA error {-status})"


def _to_c(argument: Any) -> Any:
    if isinstance(argument, ctypes.Structure):
        return ctypes.byref(argument)
    if isinstance(argument, int):
        return ctypes.c_int64(argument)
    if isinstance(argument, float):
        return ctypes.c_double(argument)
    return argument
