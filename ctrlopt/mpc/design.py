"""A controller's arguments, checked and brought to one form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlopt.errors import InputError
from ctrlopt.mpc.terminal import riccati_weight
from ctrlopt.problem.arrays import Array, as_array, as_count, as_scalar, as_signal, as_weight
from ctrlopt.problem.runs import require_memory
from ctrlopt.problem.systems import Plant, copy_plant


@dataclass(frozen=True)
class Design:
    """Everything that defines a controller. Time is the first axis, of length 1 or `horizon`."""

    plant: Plant
    horizon: int
    Q: Array
    R: Array
    R_du: Array
    Qf: Array
    l1: Array
    l1_du: Array
    bounds: dict[str, tuple[Array, Array]]  # lower and upper, for "u", "du", "x" and "y"
    soft: float  # inf for hard bounds
    max_iter: int | None

    @property
    def has_moves(self) -> bool:
        """Whether the previous input matters."""
        return bool(self.R_du.any() or self.l1_du.any() or self.bounded("du").size)

    def bounded(self, signal: str) -> Any:
        """Return the indices of a signal's entries that have a bound at some step."""
        lower, upper = self.bounds[signal]
        return np.flatnonzero(np.isfinite(lower).any(axis=0) | np.isfinite(upper).any(axis=0))


def make_design(
    plant: Any,
    Q: Any,
    R: Any,
    horizon: Any,
    *,
    l1: Any,
    Qf: Any,
    bounds: dict[str, tuple[Any, Any]],
    R_du: Any,
    l1_du: Any,
    soft: Any,
    max_iter: Any,
) -> Design:
    """Check the arguments of `SparseMPC`."""
    plant = discrete_plant("plant", plant)
    nx, nu = plant.nstates, plant.ninputs
    N = as_count("horizon", horizon)
    sizes = {"u": nu, "du": nu, "x": nx, "y": plant.noutputs}
    Q, R = _weights("Q", Q, nx, N), _weights("R", R, nu, N)
    design = Design(
        plant=plant,
        horizon=N,
        Q=Q,
        R=R,
        R_du=_weights("R_du", R_du, nu, N),
        l1=l1_weights("l1", l1, nu, N),
        l1_du=l1_weights("l1_du", l1_du, nu, N),
        bounds={name: _bounds(name, *pair, sizes[name], N) for name, pair in bounds.items()},
        soft=np.inf if soft is None else as_scalar("soft", soft),
        max_iter=None if max_iter is None else as_count("max_iter", max_iter),
        Qf=riccati_weight(plant.A, plant.B, Q[-1], R[-1])
        if Qf is None
        else as_weight("Qf", Qf, nx),
    )
    for i in design.bounded("y"):
        if plant.D[i].any():
            raise InputError(
                f"output {i} has a bound and direct feedthrough (row {i} of D is not zero), but "
                "output bounds start at step 1 and could not restrain the input that is applied; "
                "delay the input by one step, as an added state, so that D = 0"
            )
    rows = nu * design.has_moves + design.bounded("x").size + design.bounded("y").size
    width = nx + nu + nu * design.has_moves
    advice = ", with a longer sample time if it must cover the same span"
    require_memory(
        "horizon", N, 8 * (width**2 + 12 * width + 300 * (nu + rows) + 3 * nx * nu), advice
    )
    return design


def discrete_plant(name: str, plant: Any) -> Plant:
    """Return a private copy of a discrete state-space plant, with its labels."""
    copy = copy_plant(name, plant, "discrete ")
    if not copy.dt:
        kind = "has no timebase (dt = None)" if plant.dt is None else "is continuous (dt = 0)"
        raise InputError(
            f"{name} {kind}, and MPC needs a discrete one; discretize it with "
            f"control.c2d({name}, sample_time)"
        )
    return copy


def _weights(name: str, value: Any, size: int, N: int) -> Array:
    array = as_array(name, value)
    if array.ndim < 3:
        return as_weight(name, array, size)[np.newaxis]
    if array.shape != (size, size, N):
        raise InputError(
            f"a time-varying {name} must have shape ({size}, {size}, {N}), with time last; "
            f"got {array.shape}. np.stack(matrices, axis=-1) gives that order"
        )
    return np.array([as_weight(f"{name}[..., {k}]", array[..., k], size) for k in range(N)])


def _schedule(name: str, value: Any, size: int, N: int, *, infinite: bool = False) -> Array:
    array = as_signal(name, value, size, infinite=infinite)
    if array.shape[1] not in (1, N):
        raise InputError(
            f"a time-varying {name} must have shape ({size}, {N}), one column for each step of "
            f"the horizon; got {array.shape}"
        )
    return np.ascontiguousarray(array.T)


def l1_weights(name: str, value: Any, size: int, N: int) -> Array:
    """Check an ℓ1 weight: a scalar, one for each input, or one for each input and step."""
    array = _schedule(name, value, size, N)
    if array.min() < 0:
        raise InputError(f"{name} must be zero or more; it has the entry {array.min():g}")
    return array


def _bounds(signal: str, lower: Any, upper: Any, size: int, N: int) -> tuple[Array, Array]:
    low_name, high_name = f"{signal}_min", f"{signal}_max"
    low = _schedule(low_name, _fill_none(lower, -np.inf), size, N, infinite=True)
    high = _schedule(high_name, _fill_none(upper, np.inf), size, N, infinite=True)
    low, high = (np.array(side) for side in np.broadcast_arrays(low, high))
    crossed = (low > high) | (low == np.inf) | (high == -np.inf)
    if crossed.any():
        k, i = np.argwhere(crossed)[0]
        entry = f"[{i}, {k}]" if len(low) > 1 else f"[{i}]"
        raise InputError(
            f"the bounds cross: no number lies between {low_name}{entry} = {low[k, i]:g} and "
            f"{high_name}{entry} = {high[k, i]:g}; swap them, or use -inf and inf for no bound"
        )
    return low, high


def _fill_none(value: Any, fill: float) -> Any:
    if isinstance(value, list | tuple):
        return [_fill_none(entry, fill) for entry in value]
    return fill if value is None else value
