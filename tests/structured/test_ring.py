import pickle

import control as ct
import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import ctrlopt as co
from ctrlopt.structured.circulant import expand
from ctrlopt.structured.fourier import Fourier
from ctrlopt.structured.ring_cost import RingCost
from ctrlopt.structured.ring_newton import composite

Ring = co.SpatiallyInvariant


def objective(design):
    return design.raw_cost + design.gamma * np.abs(design.raw_gain).sum()


def random_rows(seed, n, states, inputs, even):
    rng, distance = np.random.default_rng(seed), np.minimum(np.arange(n), n - np.arange(n))
    A = rng.normal(size=(n, states, states)) * 0.5 ** distance[:, None, None]
    B = rng.normal(size=(n, states, inputs)) * 0.1 ** distance[:, None, None]
    return [M + np.roll(M[::-1], 1, axis=0) if even else M for M in (A, B)]


@pytest.mark.parametrize(
    ("gamma", "value", "offsets", "cost"),
    [
        (4e-4, 2.5263930143, [*range(15), *range(21, 33)], 2.5258929241),
        (4e-3, 2.5307748504, [*range(13), *range(24, 33)], 2.5259145308),
        (4, 4.9726425663, [0, 32], 2.5540328710),
    ],
)
def test_swift_hohenberg_has_its_known_designs(gamma, value, offsets, cost):
    ring = co.plants.swift_hohenberg()
    for design in ring.sparse_path([gamma])[0], ring.sparse_path([gamma, 1e-3, 0.1])[0]:
        assert np.flatnonzero(design.gain[:33]).tolist() == offsets
        assert design.nnz == 2 * len(offsets) - 2
        assert objective(design) == pytest.approx(value, abs=1e-9)
        assert design.cost == pytest.approx(cost, abs=1e-9)
        assert design.centralized_cost == pytest.approx(2.5258923758, abs=1e-9)


@pytest.mark.parametrize("n", [2, 3, 15, 16, 1024, 2049])
@pytest.mark.parametrize("c", [-0.01, 0.0, 2.0])
def test_swift_hohenberg_meets_the_optimality_conditions(n, c):
    a = c - (1 - np.fft.fftfreq(n, 1 / n).round() ** 2) ** 2
    for design in co.plants.swift_hohenberg(n, c).sparse_path([0.004, 1]):
        z = design.raw_gain
        x = np.fft.fft(z).real
        assert (x > a).all()
        slope = np.fft.fft((x * x - 2 * a * x - 1) / (2 * (x - a) ** 2)).real / design.gamma
        np.testing.assert_allclose(slope[z != 0], -np.sign(z[z != 0]), atol=1e-7)
        assert np.abs(slope).max() <= 1 + 1e-7


@pytest.mark.parametrize(("seed", "n"), [(0, 8), (1, 9), (2, 12)])
def test_a_ring_that_is_not_symmetric_agrees_with_clarabel(seed, n):
    A, B = (M.ravel() for M in random_rows(seed, n, 1, 1, False))
    design = Ring(A, B, 2, 0.5, disturbance=1).sparse_path([3.0])[0]
    z, F = cp.Variable(n), scipy.linalg.dft(n)
    decay, parts = ((F @ B)[:, None] * F).real @ z - (F @ A).real, [F.real @ z, F.imag @ z]
    cost = sum(
        cp.quad_over_lin(cp.hstack([2, parts[0][k], parts[1][k]]), 4 * decay[k]) for k in range(n)
    )
    best = cp.Problem(cp.Minimize(cost + 3 * cp.norm1(z))).solve(cp.CLARABEL)
    assert objective(design) == pytest.approx(best, rel=1e-7)
    assert design.nnz < n


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize(("n", "states", "inputs"), [(6, 1, 1), (7, 2, 1), (6, 3, 2), (5, 1, 2)])
def test_a_design_is_stationary_for_the_whole_plant(n, states, inputs, even):
    A, B = random_rows(n, n, states, inputs, even)
    ring = Ring(A, B, disturbance=1)
    plant, eye = ring.plant(), np.eye(n * states)
    np.testing.assert_allclose(plant.A, expand(A), atol=1e-12)
    design = ring.sparse_path()[16]
    assert ct.norm(design.closed_loop(), 2) ** 2 == pytest.approx(design.cost, rel=1e-9)
    assert design.centralized_cost == pytest.approx(
        np.trace(ct.lqr(plant, eye, np.eye(n * inputs))[1])
    )
    K = expand(design.raw_gain)
    F = plant.A - plant.B @ K
    P, L = ct.lyap(F.T, eye + (K.T @ K + K.T @ K) / 2), ct.lyap(F, eye)
    slope = 2 * (K - plant.B.T @ P) @ L * n / design.gamma
    np.testing.assert_allclose(slope[K != 0], -np.sign(K[K != 0]), atol=1e-6)
    assert np.abs(slope).max() <= 1 + 1e-6


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize(("n", "states"), [(6, 1), (7, 1), (6, 2)])
def test_the_hessian_matches_differences(n, states, even):
    f = Ring(*random_rows(1, n, states, 1, even))._cost()
    x, d = 1.02 * f.inside, np.random.default_rng(0).normal(size=f.size)
    change = (f.gradient(x + 1e-6 * d) - f.gradient(x - 1e-6 * d)) / 2e-6
    np.testing.assert_allclose(f.T.times(f.blocks(x), d), change, atol=1e-6 * np.abs(change).max())


@pytest.mark.parametrize("share", [0.0, 0.2, 0.8, 1.0])
@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize(("n", "width"), [(10, 1), (9, 2)])
def test_both_reduced_systems_solve_the_whole_one(n, width, even, share):
    rng, T = np.random.default_rng(0), Fourier(n, width, even)
    size, dense = T.shape[0], T @ np.eye(T.shape[0])
    np.testing.assert_allclose(dense.T @ dense, np.eye(size), atol=1e-14)
    root = rng.normal(size=T.pairs.shape)
    H, active = T.block_diagonal(root @ root.swapaxes(1, 2)), rng.random(size) < share
    (a, target), give = rng.normal(size=(2, size)), np.full(size, 0.3)
    dx, dy = T.newton_step(H, np.ones(size), active, give, a, target)
    np.testing.assert_allclose(H @ dx + dx + dense.T @ dy, a, atol=1e-12)
    np.testing.assert_allclose(np.where(active, dense @ dx - give * dy, dy), target, atol=1e-12)


@pytest.mark.parametrize("method", ["newton", "proximal-newton"])
@pytest.mark.parametrize("ring", [co.plants.swift_hohenberg(32), co.plants.platoon(9)])
def test_the_general_solver_finds_the_same_design(ring, method):
    f = ring._cost()
    result = co.solve(composite(f, 0.1 * np.repeat(f.T.z_scale, f.T.width)), method)
    assert result.objective == pytest.approx(objective(ring.sparse_path([0.1])[0]), rel=1e-9)


def test_no_iterate_leaves_the_stabilizing_set(monkeypatch):
    seen, blocks = [], RingCost.blocks
    monkeypatch.setattr(RingCost, "blocks", lambda f, x: (seen.append(f.value(x)), blocks(f, x))[1])
    co.plants.swift_hohenberg(33, 5.0).sparse_path([1e4])
    assert len(seen) > 5
    assert np.isfinite(seen).all()


@pytest.mark.parametrize("seed", range(25))
def test_a_pattern_is_refused_only_if_a_linear_program_agrees(seed):
    rng, F = np.random.default_rng(seed), scipy.linalg.dft(9)
    A, B, pattern = rng.normal(size=9), rng.normal(size=9), rng.random(9) < 0.6
    rows = ((F @ B)[:, None] * F).real[:, pattern]
    margin = scipy.optimize.linprog(
        np.zeros(pattern.sum()), -rows, -(F @ A).real, bounds=(None, None)
    )
    if margin.success:
        design = Ring(A, B).structured(pattern)
        assert design.closed_loop().poles().real.max() < 0
        assert not design.gain[~pattern].any()
    else:
        with pytest.raises(co.InputError, match="no stabilizing gain"):
            Ring(A, B).structured(pattern)


def test_every_way_to_give_a_ring_gives_the_same_one():
    A, B = random_rows(0, 5, 2, 1, False)
    rings = [
        Ring(A, B, [1, 2]),
        Ring(expand(A), expand(B), np.diag([1, 2] * 5), nodes=5),
        Ring.from_symbol(np.fft.fft(A, axis=0), np.fft.fft(B, axis=0), np.diag([1, 2])),
    ]
    gains = [pickle.loads(pickle.dumps(ring.sparse_path([1.0])))[0].gain for ring in rings]
    assert gains[0].shape == (5, 1, 2)
    np.testing.assert_allclose(gains[1:], gains[:2], atol=1e-8)
    row = [-2.0, 1, 0, 0, 0, 1]
    rings = Ring(row), Ring([row]), Ring(scipy.linalg.circulant(row)), co.plants.diffusion(6)
    costs = [ring.nearest_neighbours(1).cost for ring in rings]
    np.testing.assert_allclose(costs, costs[0], rtol=1e-12)


def test_a_platoon_agrees_with_the_design_for_any_plant():
    ring, shift = co.plants.platoon(8, drag=0.2), np.roll(np.eye(8), 1, axis=0)
    design = ring.nearest_neighbours(1)
    Q = np.eye(16) + 10 * np.kron(2 * np.eye(8) - shift - shift.T, np.diag([1, 0]))
    general = co.structured_lqr(ring.plant(), Q, 1, design.matrix != 0)
    assert design.nnz == 6
    np.testing.assert_allclose(general.gain, design.matrix, atol=1e-7)
    assert len(design.plot().lines) == 2


def test_the_path_beats_nearest_neighbours_and_plots_them():
    path = co.plants.swift_hohenberg(32).sparse_path()
    for design in path:
        rivals = [other.cost for other in path.references if other.nnz <= design.nnz]
        assert design.cost <= min(rivals) + 1e-9
    assert len(path.plot().lines) == 3
    path[10].plot().figure.canvas.draw()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ring(np.diag([1, 2, 3])), r"not circulant.*A\[2, 2\]"),
        (lambda: Ring(np.eye(6), nodes=4), "does not split"),
        (lambda: Ring([1, 2, 3], nodes=4), "first row for 3"),
        (lambda: Ring(1.0), "two or more nodes"),
        (lambda: Ring([1, 2, np.nan]), "finite"),
        (lambda: Ring([1, 2j, 3]), "real numbers"),
        (lambda: Ring([1, 2, 3], [1, 2]), "B must be"),
        (lambda: Ring([1, 2, 3], Q=[1, 0.2, 0]), "Q must be symmetric"),
        (lambda: Ring([1, 2, 3], Q=[0, 1, 1]), "semidefinite"),
        (lambda: Ring([1, 2, 3], R=[1, 1, 1]), "R must be positive definite"),
        (lambda: Ring.from_symbol([1, 2, 3]), "conjugate"),
        (lambda: Ring([1, 0, 0], [1, -1, 0]).sparse_path(), "wavenumber 0.*not stabilizable"),
        (lambda: Ring([1, 0, 0]).structured([1, 0]), "3 offsets"),
        (lambda: Ring([1, 0, 0]).structured([0, 0, 0]), "no stabilizing gain"),
        (lambda: co.plants.swift_hohenberg(1), "2 or more"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(co.InputError, match=message):
        call()


def test_a_wavenumber_that_the_disturbance_misses_stays_off_the_boundary():
    ring = Ring([-1, 1, 0, 0, 0, 0, 0, 1], disturbance=[1, -1, 0, 0, 0, 0, 0, 0])
    with pytest.warns(co.SolverWarning, match="stability boundary"):
        design = ring.sparse_path([10])[0]
    assert design.status == "inaccurate"
    assert design.nnz <= 3
    for row in design.gain, design.raw_gain:
        assert np.linalg.eigvals(ring.plant().A - expand(row)).real.max() < -1e-3
    assert ct.norm(design.closed_loop(), 2) ** 2 == pytest.approx(design.cost, rel=1e-9)


def test_polishing_returns_from_near_the_boundary():
    design = Ring([1, 0]).sparse_path([1e8])[0]
    assert design.raw_gain[0] == pytest.approx(1 + np.sqrt(2 / (1e8 + 1)), rel=1e-9)
    assert design.gain[0] == pytest.approx(1 + np.sqrt(2), rel=1e-9)


@pytest.mark.parametrize("symbols", [False, True])
def test_rounding_error_does_not_stabilize_a_row_that_sums_to_zero(symbols):
    A, difference = [-0.9, 0.3, 0.3, 0.3], [0.3, -0.1, -0.1, -0.1]
    assert sum(A) < 0
    ring = Ring.from_symbol(np.fft.fft(A)) if symbols else Ring(A)
    with pytest.raises(co.InputError, match="no stabilizing gain"):
        ring.structured([0, 0, 0, 0])
    if symbols:
        ring = Ring.from_symbol(np.fft.fft(A), Q=[0, 1, 1, 1])
    else:
        ring = Ring(A, difference, disturbance=1)
    with pytest.raises(co.InputError, match="wavenumber 0"):
        ring.sparse_path([1])


def test_rows_given_as_matrices_are_all_first_rows():
    rows = np.array([[-1, 0.2, 0.2], [1, 0.3, 0.3], [2, 0.1, 0.1]])
    for count in 2, 3:
        flat, nested = (Ring(*M[:count]).sparse_path([0.1])[0] for M in (rows, rows[:, None]))
        np.testing.assert_array_equal(nested.gain, flat.gain)
