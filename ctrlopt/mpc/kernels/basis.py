"""The optimality system of a working set, updated when one term enters or leaves.

With H the Hessian on the f free inputs and G the a pinned rows on them, the basis holds

    J H J' = I    and    J G' = [T; 0],  T upper triangular.

J is an inverse Cholesky factor of H, rotated so that its last f − a vectors move no pinned row.
This is the factorization of Goldfarb and Idnani ("A numerically stable dual method for solving
strictly convex quadratic programs"), kept on the free inputs alone. Each update costs O(f²).
"""

from math import sqrt

from ctrlopt.mpc.kernels.columns import input_column, row_normal
from ctrlopt.mpc.kernels.dense import add_combination, add_product, add_scaled, clear, dot, rotate
from ctrlopt.mpc.kernels.layout import Basis, Condensed
from ctrlopt.mpc.kernels.linking import kernel
from ctrlopt.problem.arrays import Array

# A term depends on the working set if the set leaves it less than this fraction of its motion.
DEPENDENT = 1e-10


@kernel
def empty(basis: Basis, n: int) -> None:
    """Forget the working set. `n` is the number of inputs."""
    for p in range(basis.sizes[0]):
        basis.slot[basis.free[p]] = -1
    for p in range(basis.sizes[1]):
        basis.slot[n + basis.active[p]] = -1
    basis.sizes[0] = basis.sizes[1] = 0


@kernel
def project(basis: Basis, vector: Array) -> None:
    """Set `coordinates` to J times the free entries of `vector`."""
    f = basis.sizes[0]
    for p in range(f):
        basis.work[p], basis.coordinates[p] = vector[basis.free[p]], 0.0
    add_product(basis.J, basis.work, basis.coordinates, f, f)


@kernel
def expand(basis: Basis, start: int, out: Array) -> None:
    """Set `out` to the vectors of J from `start` on, weighted by `coordinates`."""
    f = basis.sizes[0]
    clear(out, f)
    add_combination(basis.J[start:], basis.coordinates[start:], f - start, out, f)


@kernel
def _turn(basis: Basis, keep: int, other: int, kept: float, zeroed: float, column: int) -> float:
    """Rotate two vectors, and their rows of T from `column` on, so that `zeroed` becomes zero."""
    if zeroed == 0:
        return kept
    norm = sqrt(kept * kept + zeroed * zeroed)
    cosine, sine = kept / norm, zeroed / norm
    rotate(cosine, sine, basis.J[keep], basis.J[other], basis.sizes[0])
    rotate(cosine, sine, basis.T[keep, column:], basis.T[other, column:], basis.sizes[1] - column)
    return norm


@kernel
def free_input(basis: Basis, condensed: Condensed, i: int) -> bool:
    """Add input i to the free set. Return False if there is no room or no curvature left."""
    f, a, J = basis.sizes[0], basis.sizes[1], basis.J
    if f == len(J):
        return False
    column = input_column(condensed, basis, i)
    project(basis, condensed.H[column])
    curvature = condensed.H[column, i] - dot(basis.coordinates, basis.coordinates, f)
    if not curvature > 1e-15 * condensed.H[column, i]:
        return False
    expand(basis, 0, J[f])
    scale = 1 / sqrt(curvature)
    for p in range(f):
        J[f, p] *= -scale
        J[p, f] = 0.0
    J[f, f] = scale
    basis.free[f], basis.slot[i], basis.sizes[0] = i, f, f + 1
    for r in range(a):
        total = condensed.Gt[column, basis.active[r]]
        for v in range(r + 1):
            total -= basis.coordinates[v] * basis.T[v, r]
        basis.T[f, r] = scale * total
    for r in range(a):
        _turn(basis, r, f, basis.T[r, r], basis.T[f, r], r)
    return True


@kernel
def free_row(basis: Basis, n: int, row: int) -> None:
    """Remove a row from the pinned ones."""
    start, a = basis.slot[n + row], basis.sizes[1] - 1
    basis.slot[n + row], basis.sizes[1] = -1, a
    for r in range(start, a):
        basis.active[r] = basis.active[r + 1]
        basis.slot[n + basis.active[r]] = r
        for v in range(r + 2):
            basis.T[v, r] = basis.T[v, r + 1]
    for r in range(start, a):
        _turn(basis, r, r + 1, basis.T[r, r], basis.T[r + 1, r], r)


@kernel
def pin(basis: Basis, condensed: Condensed, n: int, i: int, unit: float) -> bool:
    """Pin term i, a free input or a row whose usual size is `unit`.

    If it depends on the working set, return False and leave J times its normal in `coordinates`.
    """
    f, a, J, d = basis.sizes[0], basis.sizes[1], basis.J, basis.coordinates
    if i < n:
        for v in range(f):
            d[v] = J[v, basis.slot[i]]
    else:
        project(basis, condensed.G[row_normal(condensed, basis, i)])
    tail = dot(d[a:], d[a:], f - a)
    if not tail > DEPENDENT**2 * (tail + dot(d, d, a) + 1e-6 * unit * unit):
        return False

    # A reflection leaves vector a as the only one past the pinned rows that moves the term.
    pivot = -sqrt(tail) if d[a] > 0 else sqrt(tail)
    d[a] -= pivot
    expand(basis, a, basis.work)
    scale = 1 / (pivot * d[a])
    for v in range(a, f):
        add_scaled(scale * d[v], basis.work, J[v], f)
    d[a] = pivot
    if i < n:
        _drop_input(basis, i)
    else:
        for v in range(a + 1):
            basis.T[v, a] = d[v]
        basis.active[a], basis.slot[i], basis.sizes[1] = i - n, a, a + 1
    return True


@kernel
def _drop_input(basis: Basis, i: int) -> None:
    """Rotate all of input i's motion into vector a, then delete that vector and the input."""
    last, a, J, d = basis.sizes[0] - 1, basis.sizes[1], basis.J, basis.coordinates
    clear(basis.T[a], a)
    for r in range(a - 1, -1, -1):
        d[a] = _turn(basis, a, r, d[a], d[r], r)
    for p in range(last + 1):
        J[a, p] = J[last, p]
    slot = basis.slot[i]
    for v in range(last):
        J[v, slot] = J[v, last]
    basis.free[slot] = basis.free[last]
    basis.slot[basis.free[slot]] = slot
    basis.slot[i], basis.sizes[0] = -1, last
