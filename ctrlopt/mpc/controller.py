"""The sparse MPC controller."""

from typing import Any

import control as ct
from numpy.typing import ArrayLike

from ctrlopt.mpc.design import Design, make_design
from ctrlopt.mpc.plan import Plan
from ctrlopt.mpc.runner import Runner, warn_unless_solved
from ctrlopt.problem.arrays import Array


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
    The first controller on a machine compiles the solver. A controller holds its warm start, so
    give each thread its own.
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
            plant, Q, R, horizon, l1=l1, Qf=Qf, bounds=bounds, R_du=R_du, l1_du=l1_du, soft=soft, max_iter=max_iter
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
        runner = self._runner
        return runner.conclude(runner.attempt(x, x_ref, u_ref, u_prev, disturbance))[0]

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
        warn_unless_solved(plan, stacklevel=3)
        return plan

    def reset(self) -> None:
        """Forget the warm start and the previous input, as if newly built."""
        self._runner.reset()
