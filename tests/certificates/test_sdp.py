import cvxpy as cp
import numpy as np
import pytest

from ctrlopt.certificates.sdp import solve_sdp


def random_sdp(seed):
    rng = np.random.default_rng(seed)
    size, count = rng.integers(2, 9), rng.integers(1, 10)
    F = rng.normal(size=(count + 1, size, size))
    F = F + F.transpose(0, 2, 1)
    root = rng.normal(size=(size, size))
    if seed % 3 == 0:  # strictly feasible on both sides
        return (
            np.tensordot(F[1:], root @ root.T),
            np.eye(size) + np.tensordot(rng.normal(size=count), F[1:], 1),
            F[1:],
        )
    if seed % 3 == 1:  # with a bounded dual, and a constant that is often out of reach
        return np.tensordot(F[1:], root @ root.T), F[0], F[1:]
    return rng.normal(size=count), np.eye(size), F[1:]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(90))
def test_against_clarabel(seed):
    c, F0, F = random_sdp(seed)
    x = cp.Variable(len(c))
    problem = cp.Problem(cp.Minimize(c @ x), [F0 + sum(x[i] * F[i] for i in range(len(c))) >> 0])
    problem.solve(cp.CLARABEL)
    verdict = problem.status.removesuffix("_inaccurate")
    status, x, Z = solve_sdp(c, F0, F)
    assert status == {"optimal": "solved"}.get(verdict, verdict)
    if status == "solved":
        assert c @ x == pytest.approx(problem.value, rel=1e-6, abs=1e-6)
        assert np.linalg.eigvalsh(F0 + np.tensordot(x, F, 1))[0] > -1e-6
    elif status == "infeasible":
        assert np.vdot(F0, Z) < 0 <= np.linalg.eigvalsh(Z)[0]
        np.testing.assert_allclose(np.tensordot(F, Z), 0, atol=1e-6)
    else:
        assert c @ x < 0
        assert np.linalg.eigvalsh(np.tensordot(x, F, 1))[0] > -1e-6


def test_the_random_problems_have_every_outcome():
    assert {solve_sdp(*random_sdp(seed)).status for seed in range(90)} == {
        "solved",
        "infeasible",
        "unbounded",
    }


def test_the_largest_eigenvalue():
    M = np.array([[2.0, 1], [1, 2]])
    assert solve_sdp(np.ones(1), -M, np.eye(2)[None]).x == pytest.approx([3])
