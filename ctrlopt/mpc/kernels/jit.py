"""Compile the kernels on first use, and cache them."""

import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from ctrlopt.mpc.kernels.tables import TableType, tabulate

Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime (`_nrt`), array views carry no reference counts, which would otherwise
# dominate short loops. Infinite bounds rule out full fast-math.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Let compiled code call `function`. Called from Python, it stays plain Python."""
    register_jitable(fastmath={"contract"}, **_OPTIONS)(function)
    return function


def inlined(function: Function) -> Function:
    """A `kernel` so short that a call would cost more than its work."""
    register_jitable(fastmath={"contract"}, forceinline=True, **_OPTIONS)(function)
    return function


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


def _compile(function: Callable[..., Any], argument_types: Sequence[Any]) -> Any:
    signature, options = tuple(argument_types), _OPTIONS | {"fastmath": {"contract"}}
    with event.install_listener("numba:compile", _ANNOUNCEMENT):
        dispatcher = numba.njit(**options)(function)
        # An unwritable, full or damaged cache fails in many ways, and none of them matters.
        with contextlib.suppress(Exception):
            dispatcher.enable_caching()
            dispatcher.compile(signature)
        if not dispatcher.signatures:
            dispatcher = numba.njit(**options)(function)
            dispatcher.compile(signature)
    return dispatcher.overloads[signature]


def bind(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """Return a call of a kernel on these numbers and named tuples, compiling it if need be.

    The call skips numba's dispatch, which costs more than a small solve, so it never compiles.
    """
    for fields in arguments:
        for array in fields if isinstance(fields, tuple) else ():
            if isinstance(array, np.ndarray) and not (
                array.flags.c_contiguous and array.itemsize == 8
            ):
                raise TypeError(f"{type(fields).__name__} needs C-contiguous 64-bit arrays")
    if function not in _COMPILED:
        types = [TableType(a, _source_digest()) if isinstance(a, tuple) else numba.typeof(a) for a in arguments]
        _COMPILED[function] = _compile(function, types)
    tables = [tabulate(a) if isinstance(a, tuple) else a for a in arguments]
    addresses = tuple(t.ctypes.data if isinstance(t, np.ndarray) else t for t in tables)
    call = functools.partial(_COMPILED[function].entry_point, *addresses)
    vars(call)["keep_alive"] = tables, arguments
    return call
