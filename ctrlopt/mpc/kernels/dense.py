"""Small dense linear algebra. At these sizes a call to BLAS costs more than the arithmetic."""

from ctrlopt.mpc.kernels.jit import kernel, summing_kernel
from ctrlopt.problem.arrays import Array, IntArray


@summing_kernel
def dot(a: Array, b: Array, size: int) -> float:
    """Return a[:size]'b[:size]."""
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@kernel
def add_scaled(scale: float, a: Array, out: Array, size: int) -> None:
    """out[:size] += scale·a[:size]."""
    for i in range(size):
        out[i] += scale * a[i]


@kernel
def clear(out: Array, size: int) -> None:
    """out[:size] = 0."""
    for i in range(size):
        out[i] = 0.0


@kernel
def rotate(cosine: float, sine: float, a: Array, b: Array, size: int) -> None:
    """Apply a plane rotation: (a, b) ← (cosine·a + sine·b, cosine·b − sine·a)."""
    for i in range(size):
        a[i], b[i] = cosine * a[i] + sine * b[i], cosine * b[i] - sine * a[i]


@summing_kernel
def add_product(M: Array, v: Array, out: Array, rows: int, columns: int) -> None:
    """out[:rows] += M[:rows, :columns] v[:columns], four rows at a time to hide latency."""
    for block in range(rows // 4):
        i = 4 * block
        a = b = c = d = 0.0
        for j in range(columns):
            a += M[i, j] * v[j]
            b += M[i + 1, j] * v[j]
            c += M[i + 2, j] * v[j]
            d += M[i + 3, j] * v[j]
        out[i] += a
        out[i + 1] += b
        out[i + 2] += c
        out[i + 3] += d
    for i in range(rows - rows % 4, rows):
        out[i] += dot(M[i], v, columns)


@kernel
def add_rows(M: Array, rows: IntArray, scales: Array, count: int, out: Array, size: int) -> None:
    """out[:size] += Σ scales[i]·M[rows[i], :size] over i < count, four rows to one pass."""
    for block in range(count // 4):
        i = 4 * block
        a, b, c, d = M[rows[i]], M[rows[i + 1]], M[rows[i + 2]], M[rows[i + 3]]
        p, q, r, s = scales[i], scales[i + 1], scales[i + 2], scales[i + 3]
        for j in range(size):
            out[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]
    for i in range(count - count % 4, count):
        add_scaled(scales[i], M[rows[i]], out, size)


@kernel
def solve_upper(U: Array, v: Array, size: int) -> None:
    """v ← U⁻¹v for the leading upper-triangular block of U."""
    for i in range(size - 1, -1, -1):
        v[i] = (v[i] - dot(U[i, i + 1 :], v[i + 1 :], size - i - 1)) / U[i, i]


@kernel
def eliminate(U: Array, v: Array, pivots: int, size: int) -> None:
    """With U = [U₁ U₂] of `pivots` rows and `size` columns: v₁ ← U₁⁻ᵀv₁, then v₂ −= U₂'v₁."""
    for i in range(pivots):
        v[i] /= U[i, i]
        add_scaled(-v[i], U[i, i + 1 :], v[i + 1 :], size - i - 1)
