"""A piecewise linear-quadratic G as a sum of hinges, which is what an interior-point method needs."""

from typing import NamedTuple

import numpy as np

from ctrlopt.problem.arrays import Array, IntArray
from ctrlopt.problem.separable import L1, Box, ElasticNet, L1Box, LinfBall, SoftBox, SparsityPattern
from ctrlopt.solvers.form import Form

# A subclass may have another prox, so only these very classes count.
_KNOWN = (L1, L1Box, Box, LinfBall, SparsityPattern, SoftBox, ElasticNet)


class HingeSum(NamedTuple):
    """G(z) = slope'z + ½ curvature'z² + Σ weight·max(0, sign·(z[row] − knot)), with z[fixed] = level.

    A bound is a hinge of infinite weight. Those of finite weight come first.
    """

    slope: Array
    curvature: Array
    row: IntArray
    sign: Array
    knot: Array
    weight: Array  # of the finite ones only
    fixed: IntArray
    level: Array


def is_piecewise(form: Form) -> bool:
    """Return whether G can be written as hinges."""
    return all(type(part.g) in _KNOWN for part in form.parts)


def as_hinges(form: Form, unit: Array) -> HingeSum:
    """Return G as a function of z / unit."""
    # Each row is weight·(the distance from [left, right]) + ½ curvature·z², within [lower, upper].
    weight, left, right, curvature = np.zeros((4, form.rows))
    lower, upper = np.full(form.rows, -np.inf), np.full(form.rows, np.inf)
    for g, rows in form.parts:
        if isinstance(g, Box | L1Box):
            lower[rows], upper[rows] = g.lower, g.upper
        if isinstance(g, L1):
            weight[rows], left[rows], right[rows] = g.weight, g.center, g.center
        elif isinstance(g, SoftBox):
            weight[rows], left[rows], right[rows] = g.weight, g.lower, g.upper
        elif isinstance(g, ElasticNet):
            weight[rows], curvature[rows] = g.l1, g.l2
    fixed = lower == upper
    weight = np.where(fixed, 0.0, weight * unit)
    # weight·|z| is one hinge of twice the weight, on a slope of −weight.
    absolute = left == right
    kinds = [
        (1.0, right, (weight > 0) & np.isfinite(right)),
        (-1.0, left, (weight > 0) & np.isfinite(left) & ~absolute),
        (1.0, upper, ~fixed & np.isfinite(upper)),
        (-1.0, lower, ~fixed & np.isfinite(lower)),
    ]
    return HingeSum(
        -weight * absolute,
        curvature * unit**2,
        np.concatenate([np.flatnonzero(has) for _, _, has in kinds]),
        np.concatenate([np.full(has.sum(), sign) for sign, _, has in kinds]),
        np.concatenate([(knot / unit)[has] for _, knot, has in kinds]),
        np.concatenate([(weight * (1 + absolute))[has] for _, _, has in kinds[:2]]),
        np.flatnonzero(fixed),
        (lower / unit)[fixed],
    )
