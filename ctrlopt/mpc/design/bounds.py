"""Check the arguments that restrain a plan: bounds, mixed constraints, softness and move blocks."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from ctrlopt.errors import InputError
from ctrlopt.mpc.design.specification import SOFTENABLE, Design
from ctrlopt.problem.arrays import Array, as_array, as_count, as_signal


def as_schedule(name: str, value: Any, size: int, N: int, *, infinite: bool = False) -> Array:
    """Return a scalar, a vector or a ``(size, N)`` array as ``(1, size)`` or ``(N, size)``."""
    array = as_signal(name, value, size, infinite=infinite)
    if array.shape[1] not in (1, N):
        raise InputError(
            f"a time-varying {name} must have shape ({size}, {N}), one column for each step of "
            f"the horizon; got {array.shape}"
        )
    return np.ascontiguousarray(array.T)


def as_bounds(
    names: tuple[str, str], lower: Any, upper: Any, size: int, N: int
) -> tuple[Array, Array]:
    """Return a signal's lower and upper bounds, in one shape."""
    low = as_schedule(names[0], _fill_none(lower, -np.inf), size, N, infinite=True)
    high = as_schedule(names[1], _fill_none(upper, np.inf), size, N, infinite=True)
    if low.shape != high.shape:
        low, high = (np.array(side) for side in np.broadcast_arrays(low, high))
    crossed = (low > high) | (low == np.inf) | (high == -np.inf)
    if crossed.any():
        k, i = np.argwhere(crossed)[0]
        entry = f"[{i}, {k}]" if len(low) > 1 else f"[{i}]"
        raise InputError(
            f"the bounds cross: no number lies between {names[0]}{entry} = {low[k, i]:g} and "
            f"{names[1]}{entry} = {high[k, i]:g}; swap them, or use -inf and inf for no bound"
        )
    return low, high


def _fill_none(value: Any, fill: float) -> Any:
    if isinstance(value, list | tuple):
        return [_fill_none(entry, fill) for entry in value]
    return fill if value is None else value


def _parts(name: str, constraint: Any) -> tuple[Any, Any, Any]:
    """Return the matrix and the bounds of one constraint, in any of its accepted forms."""
    if isinstance(constraint, LinearConstraint):
        return constraint.A, constraint.lb, constraint.ub
    if _is_optimal_tuple(constraint):
        return constraint[1], constraint[2], constraint[3]
    if isinstance(constraint, Mapping):
        if "A" not in constraint or constraint.keys() - {"A", "lb", "ub"}:
            keys = ", ".join(map(str, constraint))
            raise InputError(f"{name} needs the key A, and may have lb and ub; it has {keys}")
        return constraint["A"], constraint.get("lb"), constraint.get("ub")
    raise InputError(
        f"{name} must be a scipy.optimize.LinearConstraint on the stacked state and input; "
        f"got {reprlib.repr(constraint)}"
    )


def _is_optimal_tuple(value: Any) -> bool:
    """Return whether a value is a constraint as the functions of `control.optimal` make them."""
    return isinstance(value, tuple) and len(value) == 4 and value[0] is LinearConstraint


def as_constraints(value: Any, nx: int, nu: int, N: int) -> tuple[Array, tuple[Array, Array]]:
    """Return the stacked matrix and bounds of one mixed constraint or a list of them."""
    listed = isinstance(value, list | tuple) and not _is_optimal_tuple(value)
    matrices, bounds = [np.zeros((0, nx + nu))], [(np.zeros((1, 0)), np.zeros((1, 0)))]
    for i, constraint in enumerate(value if listed else [] if value is None else [value]):
        name = f"constraints[{i}]"
        matrix, lower, upper = _parts(name, constraint)
        matrix = np.atleast_2d(as_array(f"{name}.A", matrix))
        if matrix.ndim != 2 or matrix.shape[1] != nx + nu:
            raise InputError(
                f"{name}.A must have {nx + nu} columns, for the {nx} states and then the {nu} "
                f"inputs; got shape {matrix.shape}"
            )
        matrices.append(matrix)
        bounds.append(as_bounds((f"{name}.lb", f"{name}.ub"), lower, upper, len(matrix), N))
    steps = max(len(lower) for lower, _ in bounds)
    lower, upper = (
        np.hstack([np.broadcast_to(side, (steps, side.shape[1])) for side in sides])
        for sides in zip(*bounds, strict=True)
    )
    return np.vstack(matrices), (lower, upper)


def as_softness(value: Any, sizes: dict[str, int]) -> dict[str, Array]:
    """Return a weight for each state, output and mixed constraint, where inf is a hard bound."""
    if not isinstance(value, Mapping):
        if value is not None and (
            isinstance(value, bool) or as_array("soft", value, infinite=True).size != 1
        ):
            raise InputError(
                f"soft must be one number, or a dict such as {{'x': [10, inf]}} with a weight for "
                f"each bound; got {reprlib.repr(value)}"
            )
        return {signal: _penalties("soft", value, sizes[signal]) for signal in SOFTENABLE}
    if unknown := value.keys() - set(SOFTENABLE):
        raise InputError(
            f"soft may have the keys x, y and constraints; got {unknown.pop()!r}. Bounds on the "
            "inputs and their moves are always hard"
        )
    return {s: _penalties(f"soft[{s!r}]", value.get(s), sizes[s]) for s in SOFTENABLE}


def _penalties(name: str, value: Any, size: int) -> Array:
    weights = as_array(name, _fill_none(value, np.inf), infinite=True)
    if weights.size != 1 and weights.shape != (size,):
        raise InputError(
            f"{name} must be a scalar or a vector of length {size}; got shape {weights.shape}"
        )
    if (weights < 0).any():
        raise InputError(f"{name} must be zero or more; got {weights.min():g}")
    return np.full(size, weights.ravel())


def as_blocks(value: Any, N: int) -> tuple[int, ...]:
    """Return the lengths of the move blocks. Steps that a list leaves over are one more block."""
    if value is None:
        return (1,) * N
    if isinstance(value, list | tuple) or np.ndim(value) == 1:
        lengths = tuple(as_count(f"control_horizon[{i}]", entry) for i, entry in enumerate(value))
        if not 0 < sum(lengths) <= N:
            raise InputError(
                f"the blocks of control_horizon must cover from 1 to horizon = {N} steps; "
                f"they add up to {sum(lengths)}"
            )
    else:
        if (moves := as_count("control_horizon", value)) > N:
            raise InputError(f"control_horizon must be at most horizon = {N}; got {moves}")
        lengths = (1,) * (moves - 1)
    return (*lengths, N - sum(lengths)) if sum(lengths) < N else lengths


def block_bounds(design: Design) -> tuple[Array, Array]:
    """Return the input bounds of each move block, or one row if all blocks have the same."""
    lower, upper = design.bounds["u"]
    if len(lower) == 1:
        return lower, upper
    starts = design.block_starts
    return np.maximum.reduceat(lower, starts), np.minimum.reduceat(upper, starts)


def require_holdable(design: Design) -> None:
    """Refuse bounds that an input cannot meet while it is held."""
    if len(design.blocks) == design.horizon:
        return
    starts = design.block_starts
    for block, j in np.argwhere(np.greater(*block_bounds(design)))[:1]:
        raise InputError(
            f"control_horizon holds input {j} from step {starts[block]} for {design.blocks[block]} "
            "steps, and no one value meets u_min and u_max at all of them"
        )
    lower, upper = design.bounds["du"]
    moving = np.broadcast_to((lower > 0) | (upper < 0), (design.horizon, lower.shape[1])).copy()
    moving[starts] = False
    for k, j in np.argwhere(moving)[:1]:
        raise InputError(
            f"control_horizon holds input {j} at step {k}, where du_min and du_max make it move"
        )
