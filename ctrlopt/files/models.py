"""A linear model with its delays, from the properties of a MATLAB ss, idss, tf or zpk object."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ctrlopt.errors import InputError
from ctrlopt.files.variables import Variables, as_sample_time, from_table
from ctrlopt.problem.arrays import Array, as_array
from ctrlopt.problem.realization import (
    Realization,
    Section,
    realize,
    require_order,
    series,
    shift_registers,
    with_internal_delays,
    zpk_sections,
)

_SAME_EXPONENTIAL = 1e-9  # of the largest entry: far above what two programs' expm differ by


class Delays(NamedTuple):
    """MATLAB's four kinds of delay: in time if a model is continuous, and in samples if not."""

    input: Array
    output: Array
    io: Array  # (outputs, inputs); zero for a state-space model
    internal: Array  # from each of a state-space model's last outputs to the matching input

    def __bool__(self) -> bool:
        return any(delays.any() for delays in self)


@dataclass(frozen=True)
class MatlabModel:
    """A model as MATLAB holds it.

    Attributes
    ----------
    dynamics : Realization or list
        With no delay: the matrices, with one more input and output for each internal delay; or
        the sections of each entry of a transfer matrix.
    E : ndarray
        That of E x' = Ax + Bu. It is empty if there is none.
    labels : dict
        The names of the states, inputs and outputs. A list is empty if there are none.
    """

    dynamics: Realization | list[list[list[Section]]]
    E: Array
    dt: float
    delays: Delays
    labels: dict[str, list[str]]
    time_unit: str

    def variables(self, name: str) -> Variables:
        """Return the fields of a struct that holds the same plant, less any continuous delays."""
        if self.delays.internal.any() and not self.dt:
            raise InputError(
                f"it is continuous and has the internal delay {self.delays.internal.squeeze().tolist()}"
                f", which cannot be sampled exactly in general; in MATLAB, try {name} = tf({name}), "
                f"sample it with {name} = c2d({name}, Ts), or approximate the delay with "
                f"{name} = pade({name}, 3), and save it again"
            )
        system = self._absorbed()
        if not (n := len(system.A)):
            raise InputError("it is a static gain, with no states")
        fields = system._asdict() | self.labels | {"Ts": self.dt}
        if self.E.size:
            fields["E"] = scipy.linalg.block_diag(self.E, np.eye(n - len(self.E)))
        if states := self.labels["states"]:
            fields["states"] = states + [""] * (n - len(states))
        return from_table({name: fields})

    def _absorbed(self) -> Realization:
        """Return the model's states, and then those of its internal, input and output delays."""
        delays, system = self.delays, self.dynamics
        if not self.dt:
            delays = Delays._make(np.zeros_like(times) for times in delays)
        if any((samples != samples.round()).any() for samples in delays):
            raise InputError(
                "it is discrete, but has a delay that is not a whole number of samples"
            )
        if not isinstance(system, Realization):
            system = realize(system, delays.io, bool(self.dt))
        require_order(len(system.A) + np.r_[delays.internal, delays.input, delays.output].sum())
        if delays.internal.size:
            system = with_internal_delays(system, delays.internal)
        if delays.input.any():
            system = series(system.dual(), shift_registers(delays.input).dual()).dual()
        return series(system, shift_registers(delays.output)) if delays.output.any() else system

    def timebase_of(self, A: Array) -> float | None:
        """Return the sample time of a state matrix that this model was made from, or else None."""
        if not isinstance(self.dynamics, Realization) or A.shape != self.dynamics.A.shape:
            return None
        if np.array_equal(A, self.dynamics.A):
            return self.dt
        if not self.dt or self.dt is True:
            return None
        with np.errstate(all="ignore"):
            error = np.abs(scipy.linalg.expm(A * self.dt) - self.dynamics.A).max()
        return 0.0 if error <= _SAME_EXPONENTIAL * np.abs(self.dynamics.A).max() else None


def _fields(value: Any) -> dict[str, Any]:
    """Return an object's or a struct's fields in small letters: releases of MATLAB differ in case."""
    if isinstance(value, np.ndarray):
        return {name.lower(): value[name].item() for name in value.dtype.names or ()}
    return {name.lower(): entry for name, entry in value.properties.items()}


def texts(value: Any) -> list[str]:
    """Return the texts of a string array, a character array or a cell array."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "UTO":
        return []
    cells = value.ravel(order="F")
    return [cell.rstrip() if isinstance(cell, str) else "".join(texts(cell)) for cell in cells]


def _delays(stored: dict[str, Any], outputs: int, inputs: int) -> Delays:
    io = stored.pop("io", np.zeros((outputs, inputs)))
    delays = Delays(
        as_array("InputDelay", stored.pop("input")).reshape(inputs),
        as_array("OutputDelay", stored.pop("output")).reshape(outputs),
        as_array("IODelay", io).reshape(outputs, inputs),
        as_array("InternalDelay", stored.pop("internal", [])).ravel(),
    )
    if any(np.any(other) for other in stored.values()) or any((d < 0).any() for d in delays):
        raise ValueError("a delay is negative, or of an unknown kind")
    return delays


def _matrices(parts: dict[str, Any], delays: Delays) -> Realization:
    # In an identified model, each matrix is the value of a parameter object.
    A, B, C, D = (
        as_array(key.upper(), _fields(M)["value_"] if hasattr(M, "properties") else M)
        for key, M in ((key, parts[key]) for key in "abcd")
    )
    n, (outputs, inputs) = len(A), np.add(delays.io.shape, len(delays.internal))
    if [M.shape for M in (A, B, C, D)] != [(n, n), (n, inputs), (outputs, n), (outputs, inputs)]:
        raise ValueError("the sizes of its matrices do not agree")
    return Realization(A, B, C, D)


def _sections(data: dict[str, Any], at: tuple[int, int]) -> list[Section]:
    if "num" in data:
        numerator, denominator = (as_array(key, data[key][at]).ravel() for key in ("num", "den"))
        return [(numerator, denominator)]
    zeros, poles = (np.asarray_chkfinite(data[key][at], complex).ravel() for key in "zp")
    return zpk_sections(zeros, poles, as_array("k", data["k"])[at])


def as_model(decoded: Any) -> MatlabModel:
    """Return the model of an object from mat-io. An unknown layout raises a built-in error."""
    properties = _fields(decoded)
    if isinstance(properties["data_"], np.ndarray):
        raise InputError("it is an array of models; in MATLAB, save one of them, such as (:, :, 1)")
    data = _fields(properties["data_"])
    data |= _fields(data["structure"]) if "structure" in data else {}
    outputs, inputs = (int(size) for size in properties["iosize_"].flat)
    require_order(max(outputs, inputs))
    delays = _delays(_fields(data["delay"]), outputs, inputs)
    if (delays.io if "a" in data else delays.internal).any():
        raise ValueError("it has a kind of delay that its class does not have")
    dynamics = (
        _matrices(data, delays)
        if "a" in data
        else [[_sections(data, (i, j)) for j in range(inputs)] for i in range(outputs)]
    )
    E = as_array("E", data.get("e", []))
    if E.size and E.shape != data["a"].shape:
        raise ValueError("E and A differ in size")
    labels = {
        "states": texts(data.get("statename")),
        "inputs": texts(properties.get("inputname_")),
        "outputs": texts(properties.get("outputname_")),
    }
    unit = "".join(texts(properties.get("timeunit_"))) or "seconds"
    return MatlabModel(dynamics, E, as_sample_time("Ts", data["ts"]), delays, labels, unit)
