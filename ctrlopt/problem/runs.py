"""What simulations share: a memory limit, and noise."""

import os
from typing import Any

import numpy as np

from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import Array, as_array, as_signal

_ASSUMED_LIMIT = 8 * 2**30  # bytes, where the system does not tell its memory


def require_memory(name: str, count: int, bytes_each: int, advice: str = "") -> None:
    """Refuse a number of steps that would take more than half of the machine's memory."""
    try:
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    except (AttributeError, ValueError, OSError):
        limit = _ASSUMED_LIMIT
    if count * bytes_each > limit:
        raise InputError(
            f"{name} = {count:,} needs about {count * bytes_each // 2**30:,} GiB, more than half of "
            f"this machine's memory; keep {name} below {limit // bytes_each:,}{advice}"
        )


def random_source(seed: Any) -> np.random.Generator:
    """Return the generator of a seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number or a Generator; got {seed!r}") from None


def draw_noise(name: str, value: Any, size: int, steps: int, rng: np.random.Generator) -> Array:
    """Return ``(steps + 1, size)`` samples, from standard deviations or from the samples given."""
    if value is None:
        return np.zeros((steps + 1, size))
    require_memory("the number of noisy steps", steps, 8 * size)
    array = as_array(name, value)
    if array.ndim == 2 and array.shape[0] == size and array.shape[1] >= steps:
        return np.vstack([array.T, np.zeros(size)])[: steps + 1]
    deviation = as_signal(name, array, size)
    if deviation.shape[1] > 1 or deviation.min() < 0:
        raise InputError(
            f"{name} must be standard deviations, which are not negative, or a ({size}, {steps}) "
            f"array of samples; got shape {array.shape} with least entry {array.min():g}"
        )
    return rng.standard_normal((steps + 1, size)) * deviation.T
