import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg

import ctrlopt as co
from ctrlopt.structured.h2 import H2Problem


def random_plant(seed, dt, n=6, m=3, size=1.2):
    rng = np.random.default_rng(seed)
    A = size * rng.normal(size=(n, n)) / np.sqrt(n)
    M = rng.normal(size=(m, m))
    return ct.ss(A, rng.normal(size=(n, m)), np.eye(n), 0, dt), M @ M.T + np.eye(m)


def gradient(plant, R, K):
    """Of the cost with Q = B1 = I, by SciPy's Lyapunov solvers."""
    F, eye = plant.A - plant.B @ K, np.eye(plant.nstates)
    if plant.dt:
        P = scipy.linalg.solve_discrete_lyapunov(F.T, eye + K.T @ R @ K)
        return 2 * (R @ K - plant.B.T @ P @ F) @ scipy.linalg.solve_discrete_lyapunov(F, eye)
    P = scipy.linalg.solve_continuous_lyapunov(F.T, -eye - K.T @ R @ K)
    return 2 * (R @ K - plant.B.T @ P) @ scipy.linalg.solve_continuous_lyapunov(F, -eye)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_derivatives_match_differences(dt):
    plant, R = random_plant(0, dt)
    rng = np.random.default_rng(1)
    problem = H2Problem(plant.A, plant.B, rng.normal(size=(6, 2)), np.eye(6), R, bool(dt))
    K, D = 1.05 * ct.lqr(plant, np.eye(6), R)[0], rng.normal(size=(3, 6))
    loop, ahead, behind = (problem.close(K + t * D) for t in (0, 1e-6, -1e-6))
    assert (ahead.cost - behind.cost) / 2e-6 == pytest.approx(np.vdot(loop.gradient, D), rel=1e-6)
    change = (ahead.gradient - behind.gradient) / 2e-6
    np.testing.assert_allclose(loop.hessian_product(D), change, atol=1e-6 * np.abs(change).max())


LABELS = {
    "entries": (None, np.arange(18).reshape(3, 6)),
    "sensors": ("sensors", np.tile(np.arange(6), (3, 1))),
    "actuators": ("actuators", np.repeat(np.arange(3), 6).reshape(3, 6)),
    "sizes": ((1, 2), np.arange(9).reshape(3, 3).repeat(2, axis=1)),
    "listed sizes": (([2, 1], [1, 5]), np.array([[0, 1, 1, 1, 1, 1]] * 2 + [[2, 3, 3, 3, 3, 3]])),
    "indices": ((1, [[0, 3], [1, 4], [2, 5]]), np.tile(np.arange(9).reshape(3, 3), 2)),
    "labels": (np.arange(18).reshape(3, 6) % 4 - 1,) * 2,
}


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("kind", LABELS)
def test_a_path_meets_the_optimality_conditions(dt, kind):
    (plant, R), (blocks, labels) = (
        random_plant(list(LABELS).index(kind), dt, size=0.8),
        LABELS[kind],
    )
    plant.A -= 0 if dt else 0.5 * np.eye(6)
    path = co.sparse_lqr(plant, 1, R, [30, 0.3, 3, 300], disturbance=np.eye(6), blocks=blocks)
    assert path.gammas.tolist() == [30, 0.3, 3, 300]
    assert path[3].nnz < 18
    for design in path:
        G, K = gradient(plant, R, design.raw_gain), design.raw_gain
        for label in np.unique(labels):
            at, weight = labels == label, design.gamma * (label >= 0)
            if K[at].any():
                expected = -weight * K[at] / np.linalg.norm(K[at])
                np.testing.assert_allclose(G[at], expected, atol=1e-5 * design.gamma)
            else:
                assert np.linalg.norm(G[at]) <= weight * (1 + 1e-6)
        assert ((design.gain != 0) == (K != 0)).all()
        np.testing.assert_allclose(
            gradient(plant, R, design.gain)[K != 0], 0, atol=1e-6 * design.cost
        )
        assert design.cost <= design.raw_cost
        assert ct.norm(design.closed_loop(), 2) ** 2 == pytest.approx(design.cost, rel=1e-9)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_with_no_penalty_the_gain_is_the_lqr_gain(dt):
    plant, R = random_plant(3, dt)
    K, P, _ = ct.lqr(plant, np.eye(6), R)
    for design in co.sparse_lqr(plant, 1, R, 0)[0], co.structured_lqr(plant, 1, R, np.ones((3, 6))):
        np.testing.assert_allclose(design.gain, K, atol=1e-8)
        assert design.cost == pytest.approx(np.trace(plant.B.T @ P @ plant.B))
        assert design.loss < 1e-12


@pytest.mark.parametrize(
    ("reach", "nonzeros", "cost"), [(0, 100, 248.606280), (1, 296, 235.968949)]
)
def test_the_banded_patterns_of_fifty_masses(reach, nonzeros, cost):
    band = np.abs(np.subtract.outer(np.arange(50), np.arange(50))) <= reach
    design = co.structured_lqr(co.plants.mass_spring(50), 1, 10, np.tile(band, 2))
    assert design.nnz == nonzeros
    assert design.cost == pytest.approx(cost, abs=1e-6)
    assert design.centralized_cost == pytest.approx(230.709937, abs=1e-6)


def test_the_path_of_fifty_masses_is_as_good_as_that_of_lqrsp():
    path = co.sparse_lqr(co.plants.mass_spring(50), 1, 10, np.logspace(-4, -1, 50), reweight=5)
    for nonzeros, cost in (672, 231.2087), (482, 232.3782), (290, 236.0334), (98, 248.7014):
        assert min(design.cost for design in path if design.nnz <= nonzeros) <= cost + 5e-5


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("seed", range(10))
def test_a_pattern_that_can_stabilize_is_stabilized(seed, dt):
    rng = np.random.default_rng(seed)
    pattern, B = rng.random((3, 7)) < 0.4, rng.normal(size=(7, 3))
    F = rng.normal(size=(7, 7))
    poles = np.linalg.eigvals(F)
    F = 0.9 * F / np.abs(poles).max() if dt else F - (poles.real.max() + 0.2) * np.eye(7)
    plant = ct.ss(F + B @ (pattern * rng.normal(size=(3, 7))), B, np.eye(7), 0, dt)
    design = co.structured_lqr(plant, 1, 1, pattern, disturbance=1)
    poles = np.linalg.eigvals(plant.A - plant.B @ design.gain)
    assert np.abs(poles).max() < 1 if dt else poles.real.max() < 0
    assert not design.gain[~pattern].any()


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_units_do_not_matter(factor):
    chain, pattern = co.plants.mass_spring(4), np.tile(np.eye(4), 2)
    units = np.geomspace(1e-4, 1e4, 8)
    scaled = ct.ss(chain.A * units[:, None] / units, chain.B * units[:, None], np.eye(8), 0)
    plain = co.structured_lqr(chain, 1, 10, pattern)
    design = co.structured_lqr(scaled, factor / units**2, 10 * factor, pattern)
    np.testing.assert_allclose(design.gain * units, plain.gain, atol=1e-7)
    first, second = (co.sparse_lqr(chain, s, 10 * s, [0.5 * s])[0] for s in (1, factor))
    np.testing.assert_allclose(first.raw_gain, second.raw_gain, atol=1e-7)


@pytest.mark.parametrize("reweight", [0, 3])
@pytest.mark.parametrize("factor", [1e-6, 1, 1e4])
def test_the_default_range_runs_from_dense_to_sparse(reweight, factor):
    chain = co.plants.mass_spring(6)
    path = co.sparse_lqr(
        ct.ss(chain.A, chain.B / factor, chain.C, 0), 1, factor**-2, reweight=reweight
    )
    assert path[0].loss < 1e-3
    assert path[-1].nnz <= 12
    assert len({design.nnz for design in path}) >= 5


def test_a_stable_plant_ends_with_no_feedback():
    plant, R = random_plant(0, 1, size=0.5)
    assert co.sparse_lqr(plant, 1, R)[-1].nnz == 0


def test_a_mode_that_the_disturbance_misses_stays_off_the_boundary():
    plant = ct.ss(np.eye(2), np.eye(2), np.eye(2), 0)
    with pytest.warns(co.SolverWarning, match="stability boundary"):
        design = co.sparse_lqr(plant, 1, 1, [0.1], disturbance=[1, 0])[0]
    assert design.status == "inaccurate"
    assert np.linalg.eigvals(plant.A - design.raw_gain).real.max() < -0.01


def test_a_path_is_a_sequence_that_prints_pickles_and_plots():
    path = pickle.loads(
        pickle.dumps(co.sparse_lqr(co.plants.mass_spring(4), 1, 10, [1e-3, 0.1, 9]))
    )
    assert len(repr(path).splitlines()) == 4
    assert path.sparsest(1.0) is path[-1]
    assert path.sparsest(path[1].loss).nnz == path[1].nnz
    assert len(path[1:]) == 2
    assert path[0].closed_loop().state_labels[0] == "position[0]"
    assert len(path.plot().lines) == 2
    assert len(path.plot(references=path[:2]).lines) == 3
    for ax in path.plot_sparsity(), path[2].plot():
        ax.figure.canvas.draw()
    with pytest.raises(co.InputError, match="the least is"):
        path[2:].sparsest(0)


CHAIN, INTEGRATOR = co.plants.mass_spring(2), ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
SPLIT = ct.ss(np.diag([1, 2]), [[1], [0]], np.eye(2), 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: co.sparse_lqr(SPLIT, 1, 1), "not stabilizable.* at 2"),
        (lambda: co.sparse_lqr(CHAIN, 0, 1), "Q does not weigh"),
        (lambda: co.sparse_lqr(CHAIN, 1, [1, 0]), "R must be positive definite"),
        (lambda: co.sparse_lqr(CHAIN.A, 1, 1), "control.StateSpace"),
        (lambda: co.sparse_lqr(ct.ss(1, 1, 1, 0, None), 1, 1), "timebase"),
        (lambda: co.sparse_lqr(CHAIN, 1, 1, [-1]), "gammas"),
        (lambda: co.sparse_lqr(CHAIN, 1, 1, disturbance=np.eye(3)), "4 rows"),
        (lambda: co.sparse_lqr(CHAIN, 1, 1, disturbance=0), "cost is zero"),
        (lambda: co.sparse_lqr(CHAIN, 1, 1, reweight=-1), "reweight"),
        (lambda: co.sparse_lqr(CHAIN, 1, 1, blocks="links"), "'sensors'"),
        (lambda: co.sparse_lqr(CHAIN, 1, 1, blocks=(1, 3)), "do not divide"),
        (lambda: co.sparse_lqr(CHAIN, 1, 1, blocks=(1, [1, 2])), "add up"),
        (lambda: co.sparse_lqr(CHAIN, 1, 1, blocks=(1, [[0, 1], [1, 2]])), "exactly once"),
        (lambda: co.structured_lqr(CHAIN, 1, 1, np.ones((4, 2))), r"shape \(2, 4\)"),
        (lambda: co.structured_lqr(CHAIN, 1, 1, np.zeros((2, 4))), "none moves"),
        (lambda: co.structured_lqr(INTEGRATOR, 1, 1, [1, 0]), "no stabilizing gain"),
        (lambda: co.structured_lqr(INTEGRATOR, 1, 1, [1, 1], initial=[-1, 1]), "not stabilizing"),
        (lambda: co.structured_lqr(INTEGRATOR, 1, 1, [1, 0], initial=[1, 1]), "outside"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(co.InputError, match=message):
        call()


@pytest.mark.parametrize("spread", [0, 4])
@pytest.mark.parametrize("pole", [0, 1e-6, 0.1])
@pytest.mark.parametrize("n", [2, 3, 4, 5, 6])
def test_a_delay_line_has_its_known_cost_in_any_units(n, pole, spread):
    A, B = np.eye(n, k=1), np.eye(n)[:, -1:]
    A[0, 0], units = pole, 10 ** np.random.default_rng(n).uniform(-spread, spread, n)
    plant = ct.ss(A * units[:, None] / units, B * units[:, None], np.eye(n), 0, True)
    best, idle = co.sparse_lqr(plant, units**-2, 1, [0, 1e9])
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(n), 1, balanced=False)
    assert best.cost == pytest.approx(P[-1, -1], rel=1e-10)
    assert idle.cost == pytest.approx(n - 1 + 1 / (1 - pole**2), rel=1e-10)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("seed", range(5))
def test_subsystems_that_do_not_interact_may_have_different_units(seed, dt):
    rng = np.random.default_rng(seed)
    order, units = rng.permutation(6), 10.0 ** np.repeat([-5, 0, 5], 2)
    A = scipy.linalg.block_diag(*rng.normal(size=(3, 2, 2)))[order][:, order]
    B, units = scipy.linalg.block_diag(*rng.normal(size=(3, 2, 1)))[order], units[order]
    K, P, _ = ct.lqr(ct.ss(A, B, np.eye(6), 0, dt), np.eye(6), np.eye(3))
    plant = ct.ss(A * units[:, None] / units, B * units[:, None], np.eye(6), 0, dt)
    design = co.sparse_lqr(plant, units**-2, 1, [0])[0]
    assert design.cost == pytest.approx(np.trace(B.T @ P @ B), rel=1e-9)
    np.testing.assert_allclose(design.gain * units, K, atol=1e-7 * np.abs(K).max())


@pytest.mark.parametrize("slow", [-1e-8, -1e-3])
def test_a_slow_stable_mode_that_no_input_moves_is_no_obstacle(slow):
    # The centralized gain is unstable when cut to this pattern.
    A = scipy.linalg.block_diag([[0, 1], [1, -1]], slow, 1e8 * slow)
    plant = ct.ss(A, np.eye(4)[:, :2], np.eye(4), 0)
    design = co.structured_lqr(plant, 1, 1, [[0, 0, 0, 0], [1, 0, 0, 0]])
    assert design.closed_loop().poles().real.max() < 0


def test_a_path_may_be_empty_or_hold_designs_with_no_gamma():
    path = co.FeedbackPath((co.structured_lqr(CHAIN, 1, 1, np.ones((2, 4))),) * 2)
    for part in path, path[:0]:
        assert len(repr(part).splitlines()) == len(part) + 1
        for ax in part.plot(), part.plot_sparsity():
            ax.figure.canvas.draw()
    with pytest.raises(co.InputError, match="no design"):
        path[:0].sparsest(0.1)


@pytest.mark.parametrize("n", range(4, 12))
@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_consensus_cost_is_refused_however_it_rounds(n, dt):
    laplacian = 2 * np.eye(n) - np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0)
    plant = ct.ss(np.eye(n) - dt * laplacian if dt else -laplacian, np.eye(n), np.eye(n), 0, dt)
    with pytest.raises(co.InputError, match="Q does not weigh a mode"):
        co.sparse_lqr(plant, laplacian, 1, [0.1])
    assert co.sparse_lqr(plant, laplacian + 1e-3 * np.eye(n), 1, [0.1])[0].status == "solved"
