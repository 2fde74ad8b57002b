"""A design's keys, written for the plant's own states, extended to the states of its delays."""

from collections.abc import Mapping
from typing import Any

import control as ct
import numpy as np
from scipy.optimize import LinearConstraint

from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import Array, IntArray, as_array, as_signal

_WEIGHTS = ("Q", "Qf")
# What a past input gets of each key that has an entry or a row for each state.
_FILLS = {
    **dict.fromkeys((*_WEIGHTS, "B1", "disturbance", "noise", "measurement_noise"), 0.0),
    **{"x_min": -np.inf, "x_max": np.inf},
}


def with_delay_states(table: Mapping[str, Any], own: int, plant: ct.StateSpace) -> dict[str, Any]:
    """Return the keys with no weight, bound or noise on the states after the first `own`."""
    extended, states = dict(table), plant.nstates
    for key, fill in _FILLS.items():
        if table.get(key) is not None:
            extended[key] = _extended(key, table[key], own, states, fill)
    if isinstance(soft := table.get("soft"), Mapping) and soft.get("x") is not None:
        extended["soft"] = {**soft, "x": _extended("soft['x']", soft["x"], own, states, np.inf)}
    if "constraints" in table:
        extended["constraints"] = _with_columns(table["constraints"], own, states, plant.ninputs)
    return extended


def _with_columns(constraints: Any, own: int, states: int, inputs: int) -> Any:
    """Return mixed constraints on (x, u) with a zero column for each state after the first `own`."""
    if isinstance(constraints, tuple) and constraints[:1] == (LinearConstraint,):
        constraints = LinearConstraint(*constraints[1:])  # as `control.optimal` writes one
    if isinstance(constraints, list | tuple):
        return [_with_columns(each, own, states, inputs) for each in constraints]
    parts = vars(constraints) if isinstance(constraints, LinearConstraint) else constraints
    if not isinstance(parts, Mapping) or "A" not in parts:
        return constraints
    A = np.atleast_2d(as_array("constraints", parts["A"]))
    if A.shape[1:] != (own + inputs,):
        return constraints
    parts = {**parts, "A": np.insert(A, [own] * (states - own), 0, axis=1)}
    return parts if isinstance(constraints, Mapping) else LinearConstraint(**parts)


def with_past_inputs(table: Mapping[str, Any], own: int, lags: IntArray) -> dict[str, Any]:
    """Return the keys with the delay lines at `u_prev` in x0, and following `u_ref` in x_ref.

    The default terminal weight reaches the delay lines, so their reference matters.
    """
    extended, states, inputs = dict(table), own + int(lags.sum()), len(lags)
    if "x0" in table:
        x0 = _rows("x0", table["x0"], own, states)
        u_prev = as_signal("u_prev", table.get("u_prev", 0), inputs)[:, 0]
        extended["x0"] = x0 if len(x0) == states else np.r_[x0.ravel(), np.repeat(u_prev, lags)]
    x_ref = _rows("x_ref", table.get("x_ref", 0), own, states)
    if len(x_ref) == own and table.keys() & {"x_ref", "u_ref"}:
        x_ref = as_signal("x_ref", x_ref, own)
        u_ref = as_signal("u_ref", table.get("u_ref", 0), inputs)
        settled = u_ref.shape[1] + lags.max() if u_ref.shape[1] > 1 else 1
        time = np.arange(max(x_ref.shape[1], settled))
        past = [
            u_ref[j].take(time - lag, mode="clip")
            for j in range(inputs)
            for lag in range(1, lags[j] + 1)
        ]
        extended["x_ref"] = np.vstack([x_ref.take(time, axis=1, mode="clip"), *past])
    return extended


def require_no_state(table: Mapping[str, Any], given: int, inputs: int) -> None:
    """Refuse a key that is written for the `given` states, which sampling has replaced."""
    soft, constraints = table.get("soft"), table.get("constraints", [])
    values = {key: table.get(key) for key in (*_FILLS, "x0", "x_ref")}
    values["soft"] = soft.get("x") if isinstance(soft, Mapping) else None
    keys = [
        key
        for key, value in values.items()
        if isinstance(value, list | np.ndarray) and given in np.shape(np.array(value, object))[:1]
    ]
    for each in constraints if isinstance(constraints, list) else [constraints]:
        A = as_array("constraints", each.get("A", [])) if isinstance(each, Mapping) else np.zeros(0)
        keys += ["constraints"] if A.shape[-1:] == (given + inputs,) else []
    if keys:
        raise InputError(
            f"{keys[0]} is written for the plant's {given} states, but its outputs see those with "
            "delays that no one copy of them can hold, so sampling replaces them; give one delay "
            f"for each input, or write {keys[0]} as a scalar or for the states of co.discretize"
        )


def _rows(key: str, value: Any, own: int, states: int) -> Array:
    """Return an array with a row for each own state, or for each state. A scalar is repeated."""
    bound = key in ("x_min", "x_max")
    if bound and isinstance(value, list):
        entries = np.array(value, object)
        value = np.where(np.equal(entries, None), _FILLS[key], entries)  # type: ignore[call-overload]
    array = as_array(key, value, infinite=bound or key.startswith("soft"))
    if array.ndim == 0:
        return np.full(own, array)
    if own > 1 and array.shape in ((1, own), (1, states)):
        array = array[0]
    if len(array) not in (own, states):
        raise InputError(
            f"{key} must be written for the plant's {own} states, or for all {states} with those "
            f"of its delays; got shape {array.shape}"
        )
    return array


def _extended(key: str, value: Any, own: int, states: int, fill: float) -> Array:
    array = _rows(key, value, own, states)
    axes = 2 if key in _WEIGHTS else 1
    widths = [(0, (states - len(array)) * (axis < axes)) for axis in range(array.ndim)]
    return np.pad(array, widths, constant_values=fill)
