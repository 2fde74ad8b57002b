"""Compile the kernels on first use, and cache them."""

import contextlib
import functools
import gc
import hashlib
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

from ctrlopt.compiling import compile_cached
from ctrlopt.mpc.kernels.linking import FASTMATH
from ctrlopt.mpc.kernels.tables import TableType, tabulate

_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "fastmath": FASTMATH,
}


class _Announcement(event.Listener):  # type: ignore[misc]
    """Says once that compilation began. numba sends no event when it loads from its cache."""

    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            print("ctrlopt: compiling the MPC solver; later runs use a cache ...", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


_ANNOUNCEMENT = _Announcement()
_COMPILED: dict[Callable[..., Any], Any] = {}


@functools.cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Garbage collection takes a tenth of numba's time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _compile(function: Callable[..., Any], argument_types: Sequence[Any]) -> Any:
    signature = tuple(argument_types)
    with event.install_listener("numba:compile", _ANNOUNCEMENT), _collector_paused():
        return compile_cached(function, signature, **_OPTIONS).overloads[signature]


def bind(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """Return a call of a kernel on these numbers and named tuples, compiling it if need be.

    The call skips numba's dispatch, which costs more than a small solve, so it never compiles.
    """
    if numba.config.DISABLE_JIT:
        return functools.partial(np.errstate(all="ignore")(function), *arguments)
    for fields in arguments:
        for array in fields if isinstance(fields, tuple) else ():
            if isinstance(array, np.ndarray) and not (
                array.flags.c_contiguous and array.itemsize == 8
            ):
                raise TypeError(f"{type(fields).__name__} needs C-contiguous 64-bit arrays")
    if function not in _COMPILED:
        types = [
            TableType(a, _source_digest()) if isinstance(a, tuple) else numba.typeof(a)
            for a in arguments
        ]
        _COMPILED[function] = _compile(function, types)
    tables = [tabulate(a) if isinstance(a, tuple) else a for a in arguments]
    addresses = tuple(t.ctypes.data if isinstance(t, np.ndarray) else t for t in tables)
    call = functools.partial(_COMPILED[function].entry_point, *addresses)
    vars(call)["keep_alive"] = tables, arguments
    return call
