"""Compile with numba, through its cache where that works."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba


def compile_cached(function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    """Return the function compiled for one signature, or as it is under NUMBA_DISABLE_JIT."""
    if numba.config.DISABLE_JIT:
        return function
    dispatcher = numba.njit(**options)(function)
    # An unwritable, full or damaged cache fails in many ways, and none of them matters.
    with contextlib.suppress(Exception):
        dispatcher.enable_caching()
        dispatcher.compile(signature)
    if not dispatcher.signatures:
        with contextlib.suppress(Exception):
            dispatcher.recompile()  # empties the cache, which would otherwise stay damaged
            dispatcher.compile(signature)
    if not dispatcher.signatures:
        dispatcher = numba.njit(**options)(function)
        dispatcher.compile(signature)
    return dispatcher
