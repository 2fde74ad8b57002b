"""One MPC solve as a `Problem` in the inputs."""

from typing import Any

import numpy as np
import scipy.sparse

from ctrlopt.errors import InputError
from ctrlopt.mpc.design.specification import Design
from ctrlopt.mpc.kernels.tasks import EVALUATE
from ctrlopt.mpc.solver.runner import Runner, without_blocks
from ctrlopt.problem.problem import Problem
from ctrlopt.problem.regularizer import Blocks, Regularizer
from ctrlopt.problem.runs import require_memory
from ctrlopt.problem.separable import L1Box, SoftBox
from ctrlopt.problem.smooth import Quadratic

_SPARSE = 0.1  # the share of nonzeros below which sparse products are faster


def as_problem(design: Design, *signals: Any) -> Problem:
    """Condense the solve for the signals of `SparseMPC.solve`.

    The cost is quadratic and the terms are affine in the inputs, so one sweep for each input gives
    a column of the Hessian and of T. Terms with neither a weight nor a bound are left out.
    """
    runner = Runner(without_blocks(design))
    point, terms, n = runner.work.point, runner.work.terms, runner.work.model.n
    require_memory("the number of inputs over the horizon", n, 32 * len(point.value))
    runner.load(*signals)
    point.value[:] = point.dual[:] = 0.0
    runner.run(EVALUATE)
    slope, offset = point.gradient.copy(), point.value.copy()
    center, constant = terms.center - offset, runner.work.measures.quadratic_cost
    runner.load(np.zeros(design.plant.nstates), None, None, 0.0, None)
    H, T = np.empty((n, n)), np.empty((len(offset), n))
    for i in range(n):
        point.value[:n], point.dual[:] = np.arange(n) == i, 0.0
        runner.run(EVALUATE)
        H[i], T[:, i] = point.gradient, point.value
    if not np.isfinite(H).all():
        raise InputError(
            "the condensed problem overflows, as the plant is unstable; use a shorter horizon"
        )
    f = Quadratic((H + H.T) / 2, slope, constant=constant)

    used = (terms.weight > 0) | np.isfinite(terms.lower) | np.isfinite(terms.upper)
    if not used[n:].any():
        used[:n] = used[:n].any()
    if not used.any():
        return Problem(f)
    lower, upper = (terms.lower - offset)[used], (terms.upper - offset)[used]
    weight, penalty, center = terms.weight[used], terms.penalty[used], center[used]
    hard, soft = np.flatnonzero(penalty == np.inf), np.flatnonzero(penalty < np.inf)
    parts: list[tuple[Regularizer, object]] = []
    if len(hard):
        parts.append((L1Box(weight[hard], lower[hard], upper[hard], center=center[hard]), hard))
    if len(soft):
        parts.append((SoftBox(penalty[soft], lower[soft], upper[soft]), soft))
    T = T[used]
    return Problem(
        f,
        parts[0][0] if len(parts) == 1 else Blocks(parts),
        scipy.sparse.csr_array(T) if np.count_nonzero(T) < _SPARSE * T.size else T,
    )
