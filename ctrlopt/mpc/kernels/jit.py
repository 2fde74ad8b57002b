"""Compile the kernels on first use, and cache them."""

import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime (`_nrt`), array views carry no reference counts, which would otherwise
# dominate short loops. Infinite bounds rule out full fast-math.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Let compiled code call `function`. Called from Python, it stays plain Python."""
    register_jitable(fastmath={"contract"}, **_OPTIONS)(function)
    return function


def summing_kernel(function: Function) -> Function:
    """A `kernel` whose sums may be reordered, so that they vectorise."""
    register_jitable(fastmath={"contract", "reassoc"}, **_OPTIONS)(function)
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


@functools.cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def compile_entry(function: Callable[..., Any], example: Sequence[Any]) -> Callable[..., Any]:
    """Compile a kernel for arguments of the same types as `example`.

    The result takes its arguments as one tuple and skips numba's dispatch, which costs more than
    a small solve. It can therefore never compile again, and it does not check the arrays' types.
    """
    digest = _source_digest()

    # numba notices edits only to the entry's own file, but it keys its cache on closed-over values.
    def entry(arguments: Any) -> Any:
        _ = digest
        return function(*arguments)

    entry.__qualname__ = function.__name__
    signature = (numba.typeof(tuple(example)),)
    with event.install_listener("numba:compile", _ANNOUNCEMENT):
        dispatcher = numba.njit(**_OPTIONS)(entry)
        # An unwritable, full or damaged cache fails in many ways, and none of them matters.
        with contextlib.suppress(Exception):
            dispatcher.enable_caching()
            dispatcher.compile(signature)
        if not dispatcher.signatures:
            dispatcher = numba.njit(**_OPTIONS)(entry)
        compiled: Callable[..., Any] = dispatcher.compile(signature)
    _KEEP_ALIVE.append(dispatcher)
    return compiled


_KEEP_ALIVE: list[Any] = []
