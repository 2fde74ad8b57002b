"""A design laid out over its horizon, in the arrays that the kernels work on."""

import numpy as np

from ctrlopt.mpc.design import Design
from ctrlopt.mpc.kernels import assessment
from ctrlopt.mpc.kernels.jit import bind
from ctrlopt.mpc.kernels.layout import ITERATIONS, Model, Point, Residuals, Signals, Terms
from ctrlopt.mpc.kernels.staircase import build_stairs
from ctrlopt.mpc.units import natural_units
from ctrlopt.problem.arrays import Array


class Horizon:
    """One problem, its current point, and the compiled calls that evaluate that point.

    Attributes
    ----------
    recurse : callable
        Recompute the states, costates, gradient and cost from the inputs and duals.
    find_residuals : callable
        The same, but keep the states and costates, and compute their residuals.
    check : callable
        Put the point on its pieces and return its optimality error, which passes up to 1.
    move_references : callable
        Call it after a change to `u_ref`.
    """

    def __init__(self, model: Model, terms: Terms, signals: Signals) -> None:
        self.model, self.terms, self.signals = model, terms, signals
        self.N = N = len(signals.disturbance)
        self.nx, self.nu = nx, nu = model.B.shape
        self.n = n = N * nu
        self.width = model.moves + len(model.C)
        count = len(terms.unit)
        self.point = point = Point(
            value=np.zeros(count),
            dual=np.zeros(count),
            piece=np.zeros(count, dtype=np.int64),
            states=np.zeros((N + 1, nx)),
            costates=np.zeros((N + 1, nx)),
            gradient=np.zeros(n),
            allowance=np.zeros(count),
            totals=np.zeros(10),
            earlier_piece=np.zeros(count, dtype=np.int64),
            shift_score=np.zeros(N),
            scratch=np.zeros((2, max(nx, nu))),
        )
        self.residuals = Residuals(np.zeros((N, nx)), np.zeros((N + 1, nx)), np.zeros(n))
        self.inputs = self.inputs_of(point.value)
        self.u_ref = self.inputs_of(terms.center)

        data = (model, terms, signals, point, self.residuals)
        self.recurse = bind(assessment.assess, *data, assessment.RECURSIONS)
        self.find_residuals = bind(assessment.assess, *data, assessment.RESIDUALS)
        self.compensate = bind(assessment.assess, *data, assessment.COMPENSATED)
        self.check = bind(assessment.assess, *data, assessment.CHECK)
        self.warm_start = bind(assessment.assess, *data, assessment.WARM_START)
        self.move_references = bind(build_stairs, terms, n)
        bind(build_stairs, terms, count)()

    def inputs_of(self, array: Array) -> Array:
        """Return the inputs' part of an array over the terms, as an (N, nu) view."""
        return array[: self.n].reshape(self.N, self.nu)

    def rows_of(self, array: Array) -> Array:
        """Return the rows' part of an array over the terms, as an (N, width) view."""
        return array[self.n :].reshape(self.N, self.width)

    def forget(self) -> None:
        """Drop the warm start. No term has a piece 0, so each comes to rest."""
        iterations = self.point.totals[ITERATIONS]
        for array in self.point:
            array.fill(0)
        self.point.totals[ITERATIONS] = iterations

    def input_range(self) -> tuple[Array, Array]:
        """Return the least and greatest inputs that the input and rate bounds allow at each step."""
        lower, upper = (self.inputs_of(side).copy() for side in self.terms[:2])
        if self.model.moves:
            down, up = (self.rows_of(side)[:, : self.nu] for side in self.terms[:2])
            low = high = self.signals.u_prev
            for k in range(self.N):
                low = lower[k] = np.maximum(lower[k], low + down[k])
                high = upper[k] = np.minimum(upper[k], high + up[k])
        return lower, upper

    def make_admissible(self) -> None:
        """Turn an unfinished point into a plan within the input and rate bounds."""
        lower, upper = (self.inputs_of(side) for side in self.terms[:2])
        inputs = np.where(np.isfinite(self.inputs), self.inputs, self.u_ref)
        if self.model.moves:
            down, up = (self.rows_of(side)[:, : self.nu] for side in self.terms[:2])
            previous = self.signals.u_prev
            for k in range(self.N):
                inputs[k] = np.clip(inputs[k], previous + down[k], previous + up[k])
                previous = np.clip(inputs[k], lower[k], upper[k])
        self.inputs[:] = np.clip(inputs, lower, upper)
        self.recurse()


def lay_out(design: Design) -> Horizon:
    """Build the horizon of a design."""
    plant, N = design.plant, design.horizon
    nx, nu = plant.nstates, plant.ninputs
    states, outputs = design.bounded("x"), design.bounded("y")
    moves = nu if design.has_moves else 0
    C = np.vstack([np.eye(nx)[states], plant.C[outputs]])

    def over_terms(
        on_inputs: Array | float, on_moves: Array | float, on_outputs: Array | float
    ) -> Array:
        inputs, rows = np.empty((N, nu)), np.empty((N, moves + len(C)))
        inputs[:], rows[:, moves:] = on_inputs, on_outputs
        if moves:
            rows[:, :moves] = on_moves
        return np.concatenate([inputs.ravel(), rows.ravel()])

    bounds = design.bounds
    lower, upper = (
        np.hstack(
            [
                np.broadcast_to(bounds["x"][side][:, states], (N, len(states))),
                np.broadcast_to(bounds["y"][side][:, outputs], (N, len(outputs))),
            ]
        )
        for side in (0, 1)
    )
    units = natural_units(design, C, lower, upper)
    if design.soft == 0:
        lower, upper = np.full_like(lower, -np.inf), np.full_like(upper, np.inf)
    terms = Terms(
        lower=over_terms(bounds["u"][0], bounds["du"][0], lower),
        upper=over_terms(bounds["u"][1], bounds["du"][1], upper),
        weight=over_terms(design.l1, design.l1_du, 0.0),
        center=over_terms(0.0, 0.0, 0.0),
        penalty=over_terms(np.inf, np.inf, design.soft or np.inf),
        unit=over_terms(units.inputs, units.inputs, units.outputs),
        stairs=np.zeros((N * (nu + moves + len(C)), 9)),
    )
    model = Model(
        A=plant.A.copy(),
        B=plant.B.copy(),
        At=plant.A.T.copy(),
        Bt=plant.B.T.copy(),
        C=C.copy(),
        picks=states.astype(np.int64),
        Q=np.concatenate([design.Q, design.Qf[np.newaxis]]).copy(),
        R=design.R.copy(),
        R_du=design.R_du.copy(),
        reach=units.reach,
        state_scale=np.sqrt(
            np.maximum(np.diagonal(design.Q, axis1=1, axis2=2).max(axis=0), np.diag(design.Qf))
        )
        * (units.reach > 0),
        span=(bounds["u"][1] - bounds["u"][0]).max(axis=0),
        convexity=np.array([0.0, *units.lightest]),
        diagonal=all(_diagonal(W) for W in (design.Q, design.R, design.R_du)),
        moves=moves,
    )
    signals = Signals(np.zeros(nx), np.zeros((N + 1, nx)), np.zeros(nu), np.zeros((N, nx)))
    return Horizon(model, terms, signals)


def _diagonal(stack: Array) -> bool:
    return not (stack * (1 - np.eye(stack.shape[1]))).any()
