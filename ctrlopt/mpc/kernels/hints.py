"""Hints to the compiler. They do not change what a kernel does in Python."""

from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def inlined(function: Function) -> Function:
    """Mark a kernel so short that a call would cost more than its work."""
    vars(function)["inlined"] = True
    return function


def unfused(function: Function) -> Function:
    """Mark a kernel in which each product must be rounded, and never fused with a sum."""
    vars(function)["unfused"] = True
    return function
