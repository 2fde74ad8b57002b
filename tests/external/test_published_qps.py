"""Maros–Mészáros and MPC test problems, against Clarabel."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.io

import ctrlopt as co

FOLDER = Path(__file__).parents[3] / "shared"
FILES = sorted([*FOLDER.glob("qp*/*.mat"), *FOLDER.glob("qp/*.npz")]) or [
    pytest.param(None, marks=pytest.mark.skip(reason="no published problems beside this checkout"))
]


def read(file):
    if file.suffix == ".npz":
        with np.load(file) as data:
            return data["P"], data["q"], data["G"], np.full(len(data["h"]), -np.inf), data["h"]
    data = scipy.io.loadmat(file, spmatrix=False)
    q, lower, upper = (data[name].astype(float).ravel() for name in "qlu")
    lower, upper = np.where(lower < -9e19, -np.inf, lower), np.where(upper > 9e19, np.inf, upper)
    return data["P"].astype(float), q, data["A"].astype(float).tocsr(), lower, upper


@pytest.mark.parametrize("file", FILES, ids=lambda file: file and file.stem)
def test_the_optimum_is_reached(file):
    P, q, A, lower, upper = read(file)
    result, x = (
        co.solve(co.Problem(co.Quadratic(P, q), co.Box(lower, upper), T=A)),
        cp.Variable(len(q)),
    )
    equal = lower == upper
    below, above = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    rows = [A[equal] @ x == lower[equal]] if equal.any() else []
    rows += [A[below] @ x >= lower[below]] if below.any() else []
    rows += [A[above] @ x <= upper[above]] if above.any() else []
    best = cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x), rows).solve(
        cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10
    )
    assert result.status == "solved"
    assert result.iterations <= 50  # without the interior-point phase, some take a thousand
    assert result.objective == pytest.approx(best, rel=1e-6, abs=1e-6)
    np.testing.assert_allclose(A @ result.x, np.clip(A @ result.x, lower, upper), rtol=0, atol=1e-6)
