"""Plants as plain data, because a `control.StateSpace` cannot be pickled."""

from dataclasses import dataclass

from ctrlopt.problem.arrays import Array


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
