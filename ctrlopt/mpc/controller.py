"""The sparse MPC controller."""

import inspect
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import control as ct
from numpy.typing import ArrayLike

from ctrlopt.errors import InputError
from ctrlopt.mpc.composite import as_problem
from ctrlopt.mpc.design import Design, make_design
from ctrlopt.mpc.iosystem import as_iosystem
from ctrlopt.mpc.plan import Plan
from ctrlopt.mpc.response import MPCResponse
from ctrlopt.mpc.runner import Runner
from ctrlopt.mpc.selection import Selection, select, without
from ctrlopt.mpc.simulation import make_scenario, run
from ctrlopt.mpc.study import MonteCarloStudy, monte_carlo
from ctrlopt.mpc.sweep import L1Sweep, sweep_l1
from ctrlopt.mpc.threshold import l1_max
from ctrlopt.problem.arrays import Array, as_signal, as_vector
from ctrlopt.problem.problem import Problem
from ctrlopt.problem.status import Status, warn_status


class SparseMPC:
    """Linear model predictive control with ℓ1 costs, which keep most actuators at rest.

    With e = x − x_ref, v = u − u_ref and Δu_k = u_k − u_{k−1}, it minimises

        Σ_{k<N} (e_k'Q e_k + v_k'R v_k + Δu_k'R_du Δu_k + ‖l1∘v_k‖₁ + ‖l1_du∘Δu_k‖₁) + e_N'Qf e_N

    subject to x_{k+1} = A x_k + B u_k + d_k and the bounds.

    Parameters
    ----------
    plant : control.StateSpace
        A discrete plant.
    Q, R : array_like
        Positive semidefinite weights: a scalar (times I), a diagonal, a matrix, or
        ``(n, n, horizon)`` to vary over the horizon.
    horizon : int
        The number of steps, N.
    l1, l1_du : array_like
        ℓ1 weights on the inputs and on their moves: a scalar, one for each input, or
        ``(nu, horizon)``.
    Qf : array_like, optional
        The terminal weight. The default solves the Riccati equation for the last Q and R; 0 is none.
    u_min, u_max, du_min, du_max : array_like, optional
        Bounds on the inputs and their moves at steps 0 … N−1. Each is a scalar, a vector or
        ``(signal, horizon)``. ±inf or None is no bound.
    x_min, x_max, y_min, y_max : array_like, optional
        Bounds on the states and outputs at steps 1 … N, in the same forms.
    R_du : array_like
        The quadratic weight on the moves, in the same forms as R.
    soft : float, optional
        Makes the state and output bounds soft, at this cost for each unit of violation.
    max_iter : int, optional
        A cap on the iterations of each solve. A capped solve returns its last plan, and warns.

    Notes
    -----
    The first controller on a machine compiles the solver. Threads that share a controller take
    turns, and share its warm start and its previous input.
    """

    def __init__(
        self,
        plant: ct.StateSpace,
        Q: ArrayLike,
        R: ArrayLike,
        horizon: int,
        *,
        l1: ArrayLike = 0.0,
        Qf: ArrayLike | None = None,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
        y_min: ArrayLike | None = None,
        y_max: ArrayLike | None = None,
        du_min: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
        R_du: ArrayLike = 0.0,
        l1_du: ArrayLike = 0.0,
        soft: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        bounds = {"u": (u_min, u_max), "du": (du_min, du_max)}
        bounds |= {"x": (x_min, x_max), "y": (y_min, y_max)}
        self._design: Design = make_design(
            plant,
            Q,
            R,
            horizon,
            l1=l1,
            Qf=Qf,
            bounds=bounds,
            R_du=R_du,
            l1_du=l1_du,
            soft=soft,
            max_iter=max_iter,
        )
        self._runner = Runner(self._design)

    def __call__(
        self,
        x: ArrayLike,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        u_prev: ArrayLike | None = None,
        *,
        disturbance: ArrayLike | None = None,
    ) -> Array:
        """Take one warm-started step: return the first input, and remember it as `u_prev`.

        The arguments are those of `solve`. Raises `InfeasibleError` if no inputs meet the bounds.
        """
        u, unsolved = self._runner.step(x, x_ref, u_ref, u_prev, disturbance)
        if unsolved is not None:
            warn_status(unsolved.status, unsolved.message)
        return u

    def solve(
        self,
        x: ArrayLike,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        u_prev: ArrayLike | None = None,
        *,
        disturbance: ArrayLike | None = None,
    ) -> Plan:
        """Return the whole plan from a state. Any status but solved also warns.

        Parameters
        ----------
        x : array_like
            The current state.
        x_ref, u_ref : array_like, optional
            One vector, or a ``(signal, time)`` preview whose first column is now. A preview that
            ends early holds its last column. The default is zero.
        u_prev : array_like, optional
            The previous input. The default is what ``mpc(x)`` last returned, or zero before that.
        disturbance : array_like, optional
            The known d_k that is added to the next state, as a vector or a preview.
        """
        plan = self._runner.solve(x, x_ref, u_ref, u_prev, disturbance)
        warn_status(plan.status, plan.message)
        return plan

    def reset(self) -> None:
        """Forget the warm start and the previous input, as if newly built."""
        self._runner.reset()

    def l1_max(
        self,
        x: ArrayLike,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        u_prev: ArrayLike | None = None,
        *,
        disturbance: ArrayLike | None = None,
    ) -> float:
        """Return the smallest scalar `l1` that keeps every input of the plan at its reference.

        The arguments are those of `solve`. It is inf if resting would break a hard bound.
        """
        u_prev = self._runner.last_input if u_prev is None else u_prev
        return l1_max(self._design, x, x_ref, u_ref, u_prev, disturbance)

    def problem(
        self,
        x: ArrayLike,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        u_prev: ArrayLike | None = None,
        *,
        disturbance: ArrayLike | None = None,
    ) -> Problem:
        """Return the condensed problem that `solve` would solve, for use with any algorithm.

        Its variable is ``plan.inputs.T.ravel()`` and its objective the plan's cost. T is the
        identity unless moves, states or outputs have ℓ1 costs or bounds.
        """
        runner = Runner(self._design)
        u_prev = self._runner.last_input if u_prev is None else u_prev
        x = as_vector("x", x, self._design.plant.nstates)
        x_ref = None if x_ref is None else as_signal("x_ref", x_ref, len(x))
        runner.load(x, x_ref, u_ref, u_prev, disturbance)
        return as_problem(runner.horizon)

    def select_actuators(
        self,
        x: ArrayLike,
        weight: ArrayLike,
        x_ref: ArrayLike | None = None,
        u_prev: ArrayLike | None = None,
        *,
        disturbance: ArrayLike | None = None,
    ) -> Selection:
        """Add Σ_j weight_j·‖u_j‖₂ over the whole horizon, so that some actuators are never used.

        `weight` is a scalar or one for each input, and the rest is as for `solve`. The result's
        `controller` is this design with only the chosen actuators.
        """
        problem = self.problem(x, x_ref, None, u_prev, disturbance=disturbance)
        selection = select(self._design, problem, weight)
        warn_status(selection.status, selection.message)
        if selection.status != Status.SOLVED:
            return selection
        controller = SparseMPC.__new__(SparseMPC)
        controller._design = without(self._design, selection.used)
        controller._runner = Runner(controller._design)
        return replace(selection, controller=controller)

    def simulate(
        self,
        x0: ArrayLike,
        steps: int,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        u_prev: ArrayLike | None = None,
        *,
        disturbance: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        measurement_noise: ArrayLike | None = None,
        plant: ct.NonlinearIOSystem | None = None,
        seed: Any = 0,
    ) -> MPCResponse:
        """Run the closed loop with a fresh copy of this controller.

        Parameters
        ----------
        x0 : array_like
            The first state.
        steps : int
            The response has ``steps + 1`` samples, from x0 to the state after `steps` inputs.
        x_ref, u_ref, disturbance : array_like, optional
            One vector, or ``(signal, time)`` over the simulation. The controller previews them.
        u_prev : array_like, optional
            The input before the first step; zero by default.
        noise, measurement_noise : array_like, optional
            Added to the next state, and to the state that the controller sees. A scalar or a
            vector is the standard deviation of Gaussian noise; ``(nx, time)`` is the noise itself.
        plant : control.StateSpace or control.NonlinearIOSystem, optional
            The true plant, with the model's states, inputs and sample time.
        seed : int or numpy.random.Generator
            The source of the noise.

        Raises
        ------
        InfeasibleError
            At the first infeasible step. Its `response` holds the samples before that step.
        """
        scenario = make_scenario(
            self._design,
            x0,
            steps,
            x_ref,
            u_ref,
            u_prev,
            disturbance=disturbance,
            noise=noise,
            measurement_noise=measurement_noise,
            plant=plant,
            seed=seed,
        )
        response = run(self._design, scenario)
        warn_status(response.status, response.message)
        return response

    def sweep_l1(
        self,
        x0: ArrayLike,
        steps: int,
        weights: ArrayLike | None = None,
        *,
        executor: Executor | None = None,
        **scenario: Any,
    ) -> L1Sweep:
        """Simulate one scenario for several ℓ1 weights, to weigh cost against actuator use.

        Parameters
        ----------
        x0, steps, **scenario
            As for `simulate`. Every run meets the same noise.
        weights : array_like, optional
            The weights to try; by default zero and twelve more up to ``l1_max(x0)``. Where `l1`
            differs between inputs, its proportions are kept and its largest entry is the weight.
        executor : concurrent.futures.Executor, optional
            Where to simulate. The default is in this process, with the same results.
        """
        self._check_keywords("sweep_l1", scenario)
        drawn = make_scenario(self._design, x0, steps, **scenario)
        sweep = sweep_l1(self._design, drawn, weights, executor)
        for weight, status in zip(sweep.weights, sweep.statuses, strict=True):
            warn_status(status, f"in the run with l1 = {weight:g}; simulate it to see the cause")
        return sweep

    def monte_carlo(
        self,
        x0: Any,
        steps: int,
        runs: int | None = None,
        *,
        x0_spread: ArrayLike = 0.0,
        plant_spread: float = 0.0,
        executor: Executor | None = None,
        **scenario: Any,
    ) -> MonteCarloStudy:
        """Simulate many runs, with random initial states, noise and plants.

        An infeasible step is counted, and takes the input of this controller with soft bounds. A
        run that fails is recorded, and the others go on.

        Parameters
        ----------
        x0 : array_like or callable
            One state, an ``(nx, runs)`` array, or a function of a `numpy.random.Generator`.
        steps : int
        runs : int, optional
            By default as many as `x0` or `plant` lists, or else 100.
        x0_spread : array_like
            The standard deviation of Gaussian noise that is added to x0.
        plant_spread : float
            The relative standard deviation of each entry of the true plant's A − I and B.
        executor : concurrent.futures.Executor, optional
            Where to simulate. The default is in this process, with the same results.
        **scenario
            As for `simulate`, with `noise` and `seed`. `plant` may also be a list with one system
            for each run, or a function of a generator.
        """
        self._check_keywords("monte_carlo", scenario)
        study = monte_carlo(
            self._design, x0, steps, runs, x0_spread, plant_spread, executor, scenario
        )
        if unsolved := [i for i, status in enumerate(study.statuses) if status != Status.SOLVED]:
            first = next(iter(study.failures), unsolved[0])
            cause = study.failures.get(first) or getattr(study.responses[first], "message", "")
            warn_status(
                study.statuses[first],
                f"{len(unsolved)} of {len(study)} runs had trouble; in run {first}, {cause}",
            )
        return study

    def _check_keywords(self, caller: str, scenario: dict[str, Any]) -> None:
        if unknown := scenario.keys() - inspect.signature(self.simulate).parameters.keys():
            raise InputError(
                f"{caller} takes the keywords of simulate, and {unknown.pop()!r} is not one"
            )

    def iosystem(
        self, *, references: bool = False, name: str | None = None
    ) -> ct.NonlinearIOSystem:
        """Return the controller as a block for `control.interconnect`.

        Its inputs carry the plant's state labels and its outputs the plant's input labels. Its
        state is the previous input. An infeasible step raises `InfeasibleError`.

        Parameters
        ----------
        references : bool
            Whether to add the inputs ``x_ref[i]`` and ``u_ref[j]``.
        name : str, optional
            The block's name.
        """
        return as_iosystem(self._design, references, name)

    def __repr__(self) -> str:
        plant, l1 = self._design.plant, self._design.l1
        weight = f"{l1.max():g}" if l1.min() == l1.max() else f"{l1.min():g} to {l1.max():g}"
        return (
            f"<SparseMPC: {plant.nstates} states, {plant.ninputs} inputs, "
            f"horizon {self._design.horizon}, l1 {weight}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        warm_start = self._runner.horizon.point._asdict()
        return {"design": self._design, "u_prev": self._runner.last_input, "point": warm_start}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._design = state["design"]
        self._runner = Runner(self._design)
        self._runner.last_input[...] = state["u_prev"]
        for name, array in state["point"].items():
            getattr(self._runner.horizon.point, name)[...] = array
