"""A slight slope along a flat direction, beside large forces across it."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import ctrlopt as co

KINDS = ["dense", "sparse", "smooth", "inequalities", "equations", "l1", "group"]


def rotated(seed, kind, ratio, slope=1.0, curvature=0.0):
    """Return a problem that falls at `slope` along a unit ray, where it has this curvature."""
    rng, n = np.random.default_rng(seed), (3, 5, 12, 30)[seed % 4]
    flat, curved = np.hsplit(np.linalg.qr(rng.normal(size=(n, n)))[0], [max(n // 4, 1)])
    ray, x = flat[:, 0], ratio * curved @ rng.normal(size=curved.shape[1])
    Q = curved * np.geomspace(1, 0.01, curved.shape[1]) @ curved.T + curvature * flat @ flat.T
    Q = (Q + Q.T) / 2
    q, A = -Q @ x - slope * ray, rng.normal(size=(n // 2, n))
    f = co.Quadratic(scipy.sparse.csr_array(Q) if kind == "sparse" else Q, q)
    match kind:
        case "smooth":
            return co.Problem(co.Smooth(f.value, f.gradient, f.hessian, size=n, check=False))
        case "inequalities":
            A *= np.sign(A @ ray)[:, None]
            return co.Problem(f, co.Box(A @ x - ratio * rng.integers(2, size=len(A)), None), A)
        case "equations":
            A -= np.outer(A @ ray, ray)
            return co.Problem(f, h=co.Affine(A, A @ x + ratio * rng.normal(size=len(A))))
        case "l1":
            return co.Problem(f, co.L1(0.5 / np.abs(ray).sum()))
        case "group":
            return co.Problem(f, co.GroupL1(0.5, [range(n)]))
    return co.Problem(f)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("ratio", [1e9, 1e12])
def test_a_slight_slope_along_a_ray_is_unbounded(kind, ratio):
    for seed in range(4):
        with pytest.warns(co.SolverWarning, match="without limit"):
            co.solve(rotated(seed, kind, ratio))


@pytest.mark.parametrize("method", ["fixed-newton", "proximal-newton", "fista", "admm", "ista"])
@pytest.mark.parametrize("tol", [1e-8, 1e-3])
def test_no_method_calls_it_solved(method, tol):
    with pytest.warns(co.SolverWarning):
        result = co.solve(rotated(1, "dense", 1e10), method, tol=tol, max_iter=600)
    assert result.status != "solved"


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
def test_a_large_network_whose_loads_do_not_balance_is_unbounded(form):
    n, rng = 2000, np.random.default_rng(0)
    eye = scipy.sparse.eye_array(n, format="csr")
    edges = scipy.sparse.vstack([eye - eye[rng.permutation(n)] for _ in range(3)])
    laplacian = (edges.T @ edges).tocsr()
    loads = laplacian @ rng.normal(size=n)
    assert co.solve(co.Problem(co.Quadratic(form(laplacian), loads))).status == "solved"
    with pytest.warns(co.SolverWarning):
        result = co.solve(co.Problem(co.Quadratic(form(laplacian), loads + 1e-10)), max_iter=5)
    assert result.status != "solved"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("slope", "curvature"), [(0, 0), (1, 1e-8), (1, 1e-13)])
def test_a_bounded_neighbour_stays_solved(kind, slope, curvature):
    for seed in range(4):
        assert co.solve(rotated(seed, kind, 1e10, slope, curvature)).status == "solved"


def test_a_wall_stops_the_ray():
    f = rotated(0, "dense", 1e10).f
    assert co.solve(co.Problem(f, co.Box(-1e11, 1e11))).status == "solved"


@pytest.mark.parametrize("method", ["newton", "fista"])
def test_rounding_in_normal_equations_is_no_slope(method):
    rng = np.random.default_rng(0)
    for _ in range(40):
        rows, rank = rng.choice([5, 300]), rng.integers(1, 4)
        F, b = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, 5)), rng.normal(size=rows)
        x = co.solve(co.Problem(co.Quadratic(F.T @ F, -F.T @ b)), method).x
        np.testing.assert_allclose(F @ x, F @ np.linalg.lstsq(F, b)[0], atol=1e-4)


@pytest.mark.filterwarnings("ignore::ctrlopt.SolverWarning")
@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("curvature", [1e-12, 1e-13])
def test_a_slight_curvature_is_not_unbounded(kind, curvature):
    for seed in range(4):
        result = co.solve(rotated(seed, kind, 1.0, curvature=curvature), max_iter=50)
        assert result.status != "unbounded"
        assert result.objective == pytest.approx(-0.5 / curvature, rel=0.01)
