"""Each kernel against NumPy: compiled where it has machine code of its own, else as plain Python."""

import functools

import numba
import numpy as np
import pytest
import scipy.linalg

import ctrlopt as co
from ctrlopt.mpc.condensed import FreeSet, condense
from ctrlopt.mpc.kernels import basis as updates
from ctrlopt.mpc.kernels import columns, dense, optimality
from ctrlopt.mpc.newton import NewtonSystem
from tests.mpc.random_cases import random_case
from tests.mpc.test_controller import X, build

FEATURES = {
    "l1",
    "R_du",
    "du_bounds",
    "u_bounds",
    "y_bounds",
    "time_varying",
    "x_ref",
    "duplicated",
}


def run_dense(M, rows, a, b, size):
    results = np.zeros((7, 40))
    results[0, 0] = dense.dot(a, b, size)
    dense.add_scaled(3.0, a, results[1], size)
    dense.add_product(M, a, results[2], 5, size)
    dense.add_combination(M, a, 5, results[3], size)
    dense.add_rows(M, rows, rows, a, 5, results[4], size)
    dense.copy(a, results[5], size)
    dense.copy(b, results[6], size)
    dense.rotate(0.6, 0.8, results[5], results[6], size)
    return results


@pytest.mark.parametrize("run", [run_dense, numba.njit(run_dense)], ids=["python", "compiled"])
@pytest.mark.parametrize("size", [0, 1, 7, 8, 9, 24, 33])
def test_dense_operations_touch_only_their_entries(run, size):
    rng = np.random.default_rng(size)
    M, rows, (a, b) = rng.normal(size=(5, 40)), rng.permutation(5), rng.normal(size=(2, 40))
    x, y = (np.where(np.arange(40) < size, v, 0) for v in (a, b))
    M[:, size:] = np.nan
    known = np.nan_to_num(M)
    expected = [
        np.eye(40)[0] * (x @ y),
        3 * x,
        np.r_[known @ x, np.zeros(35)],
        a[:5] @ known,
        a[:5] @ known[rows[rows]],
        0.6 * x + 0.8 * y,
        0.6 * y - 0.8 * x,
    ]
    np.testing.assert_allclose(run(M, rows, a, b, size), expected, atol=1e-13)


def test_triangular_solves():
    rng = np.random.default_rng(0)
    U, v = np.triu(rng.normal(size=(6, 6))) + 3 * np.eye(6), rng.normal(size=6)
    back, forward = v.copy(), v.copy()
    dense.solve_upper(U, back, 6)
    dense.eliminate(U, forward, 4, 6)
    np.testing.assert_allclose(U @ back, v)
    np.testing.assert_allclose(U[:4].T @ forward[:4] + np.r_[np.zeros(4), forward[4:]], v)


@pytest.fixture(params=[1, 4])
def horizon(request):
    case = random_case(np.random.default_rng(request.param), FEATURES, longest=6)
    runner = case.controller()._runner
    runner.load(case.signals["x"], case.signals["x_ref"], None, case.signals["u_prev"], None)
    return runner.horizon


def dense_problem(horizon):
    """Return the Hessian and the rows' derivatives, from the model's definition."""
    model, N, nu = horizon.model, horizon.N, horizon.nu
    blocks = [
        [np.linalg.matrix_power(model.A, max(k - j, 0)) @ model.B * (j <= k) for j in range(N)]
        for k in range(N)
    ]
    forced, moves = np.block(blocks), np.eye(N * nu) - np.eye(N * nu, k=-nu)
    Q, R, R_du = (scipy.linalg.block_diag(*W) for W in (model.Q[1:], model.R, model.R_du))
    H = 2 * (forced.T @ Q @ forced + R + moves.T @ R_du @ moves)
    rows = [
        np.vstack([moves[k * nu : (k + 1) * nu], model.C @ np.hstack(blocks[k])]) for k in range(N)
    ]
    return H, np.vstack(rows)


def test_the_sweeps_give_the_rows_and_the_gradient(horizon):
    H, G = dense_problem(horizon)
    point, n, rng = horizon.point, horizon.n, np.random.default_rng(0)
    horizon.recurse()
    gradient, rows = point.gradient.copy(), point.value[n:].copy()
    point.value[:n], point.dual[n:] = u, y = rng.normal(size=n), rng.normal(size=len(G))
    horizon.recurse()
    np.testing.assert_allclose(point.value[n:], rows + G @ u, atol=1e-10)
    np.testing.assert_allclose(point.gradient, gradient + H @ u + G.T @ y, atol=1e-10)


def test_columns_are_those_of_the_dense_problem(horizon):
    H, G = dense_problem(horizon)
    condensed, basis, n = condense(horizon), FreeSet(horizon, None).basis, horizon.n
    for i in range(n):
        place = columns.input_column(condensed, basis, i)
        np.testing.assert_allclose(
            np.r_[condensed.H[place], condensed.Gt[place]], np.r_[H[i], G[:, i]], atol=1e-10
        )
    for r, row in enumerate(G):
        np.testing.assert_allclose(
            condensed.G[columns.row_normal(condensed, basis, n + r)], row, atol=1e-12
        )


def test_the_basis_keeps_its_invariants_through_random_updates(horizon):
    H, G = dense_problem(horizon)
    condensed, basis, n = condense(horizon), FreeSet(horizon, None).basis, horizon.n
    for i in np.random.default_rng(0).integers(n + len(G), size=150):
        if i < n and basis.slot[i] < 0:
            assert updates.free_input(basis, condensed, i)
        elif i >= n and basis.slot[i] >= 0:
            updates.free_row(basis, n, i - n)
        else:
            free, active = basis.free[: basis.sizes[0]], basis.active[: basis.sizes[1]]
            normals = np.vstack([np.eye(n), G])[np.ix_(np.r_[n + active, i], free)]
            independent = len(free) > 0 and np.linalg.matrix_rank(normals, tol=1e-9) > len(active)
            assert updates.pin(basis, condensed, n, i, 1.0) == independent
        f, a = basis.sizes
        J, free = basis.J[:f, :f], basis.free[:f]
        np.testing.assert_allclose(J @ H[np.ix_(free, free)] @ J.T, np.eye(f), atol=1e-9)
        np.testing.assert_allclose(
            J @ G[np.ix_(basis.active[:a], free)].T, np.triu(basis.T[:f, :a]), atol=1e-9
        )


def test_the_riccati_step_solves_the_dense_newton_system(horizon):
    H, G = dense_problem(horizon)
    rng, terms = np.random.default_rng(0), np.vstack([np.eye(horizon.n), G])
    weight, force = rng.uniform(0.1, 50, len(terms)), rng.normal(size=len(terms))
    horizon.recurse()
    step = np.linalg.solve(H + terms.T * weight @ terms, -horizon.point.gradient - terms.T @ force)
    # From wrong states and costates, the step must repair those too.
    horizon.point.states[1:] += rng.normal(size=horizon.point.states[1:].shape)
    horizon.point.costates[1:] = 0
    before = horizon.point.value.copy()
    horizon.find_residuals()
    newton = NewtonSystem(horizon)
    newton.factor(weight, 0.0)
    newton.solve(force + weight * (horizon.point.value - before))
    newton.advance()
    np.testing.assert_allclose(horizon.point.value - before, terms @ step, atol=1e-9)


@pytest.mark.parametrize("spoil", ["input", "zero", "row dual", "state", "costate", "nan"])
def test_the_check_rejects_a_spoiled_solution(spoil):
    mpc = build(x_min=-5)
    mpc.solve(X)
    horizon = mpc._runner.horizon
    point, n = horizon.point, horizon.n

    def error():
        horizon.find_residuals()
        recursions = optimality.recursion_error(horizon.model, point, horizon.residuals)
        return max(optimality.optimality_error(horizon.terms, point), recursions)

    assert error() <= 1
    if spoil in ("state", "costate"):
        getattr(point, f"{spoil}s")[2] *= 1 + 1e-7
    else:
        if spoil == "row dual":
            point.dual[-1] += 1e-7
        else:
            chosen = point.value[:n] == 0 if spoil == "zero" else point.piece[:n] % 2 == 1
            point.value[np.flatnonzero(chosen)[0]] += {"input": 1e-7, "zero": 1e-17, "nan": np.nan}[
                spoil
            ]
        horizon.recurse()
    assert error() > 1


@pytest.mark.parametrize("seed", range(3))
def test_a_closed_loop_runs_as_plain_python_which_checks_indices(seed, path, monkeypatch):
    start = np.random.default_rng(seed).uniform(-1, 1, 2)

    def inputs():
        options = {"l1": 0.2, "l1_du": 0.1, "u_max": 0.3, "du_min": -0.2, "x_max": 0.4, "soft": 5}
        mpc = co.SparseMPC(co.plants.mass_spring(1, dt=0.5), 1, 0.1, 4, **options)
        return mpc.simulate(start, 4).inputs

    compiled = inputs()
    for module in ("horizon", "condensed", "newton"):
        monkeypatch.setattr(f"ctrlopt.mpc.{module}.bind", functools.partial)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(inputs(), compiled, atol=1e-9)
