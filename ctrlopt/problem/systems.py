"""Plants as plain data, because a `control.StateSpace` cannot be pickled."""

from dataclasses import dataclass
from typing import Any

import control as ct

from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import Array, as_array


@dataclass(frozen=True, eq=False)
class Plant:
    """x⁺ = Ax + Bu, y = Cx + Du, with the attribute names of `control.StateSpace`."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float
    state_labels: list[str]
    input_labels: list[str]
    output_labels: list[str]

    @property
    def nstates(self) -> int:
        return len(self.A)

    @property
    def ninputs(self) -> int:
        return len(self.input_labels)

    @property
    def noutputs(self) -> int:
        return len(self.C)

    def system(self) -> ct.StateSpace:
        """Undo `copy_plant`."""
        labels = {"states": self.state_labels, "inputs": self.input_labels}
        return ct.ss(self.A, self.B, self.C, self.D, self.dt, outputs=self.output_labels, **labels)


def copy_plant(name: str, plant: Any, kind: str = "") -> Plant:
    """Return a private copy of a state-space plant, with its labels."""
    if not isinstance(plant, ct.StateSpace):
        raise InputError(
            f"{name} must be a {kind}control.StateSpace, such as control.ss(A, B, C, D, dt); "
            f"got {type(plant).__name__}"
        )
    if plant.nstates == 0 or plant.ninputs == 0:
        raise InputError(
            f"{name} needs a state and an input; it has {plant.nstates} and {plant.ninputs}"
        )
    A, B, C, D = (as_array(f"{name}.{letter}", getattr(plant, letter)) for letter in "ABCD")
    return Plant(A, B, C, D, plant.dt, plant.state_labels, plant.input_labels, plant.output_labels)
