"""Small dense linear algebra. At these sizes a call to BLAS costs more than the arithmetic."""

from ctrlopt.mpc.kernels.lanes import WIDTH, load, multiply_add, spread, store, total
from ctrlopt.mpc.kernels.linking import inlined, kernel
from ctrlopt.problem.arrays import Array, IntArray


@inlined
def dot(a: Array, b: Array, size: int) -> float:
    """Return a[:size]'b[:size]."""
    sums, i = spread(0.0), 0
    while i < size:
        sums = multiply_add(load(a, i, size - i), load(b, i, size - i), sums)
        i += WIDTH
    return total(sums)


@inlined
def add_scaled(scale: float, a: Array, out: Array, size: int) -> None:
    """out[:size] += scale·a[:size]."""
    i = 0
    while i < size:
        left = size - i
        store(out, i, left, multiply_add(spread(scale), load(a, i, left), load(out, i, left)))
        i += WIDTH


@inlined
def copy(a: Array, out: Array, size: int) -> None:
    """out[:size] = a[:size]."""
    i = 0
    while i < size:
        store(out, i, size - i, load(a, i, size - i))
        i += WIDTH


@inlined
def clear(out: Array, size: int) -> None:
    """out[:size] = 0."""
    i = 0
    while i < size:
        store(out, i, size - i, spread(0.0))
        i += WIDTH


@inlined
def rotate(cosine: float, sine: float, a: Array, b: Array, size: int) -> None:
    """Apply a plane rotation: (a, b) ← (cosine·a + sine·b, cosine·b − sine·a)."""
    c, zero, i = spread(cosine), spread(0.0), 0
    while i < size:
        x, y = load(a, i, size - i), load(b, i, size - i)
        store(a, i, size - i, multiply_add(c, x, multiply_add(spread(sine), y, zero)))
        store(b, i, size - i, multiply_add(c, y, multiply_add(spread(-sine), x, zero)))
        i += WIDTH


@kernel
def add_product(M: Array, v: Array, out: Array, rows: int, columns: int) -> None:
    """out[:rows] += M[:rows, :columns] v[:columns]."""
    for i in range(rows):
        out[i] += dot(M[i], v, columns)


@inlined
def add_combination(M: Array, scales: Array, count: int, out: Array, size: int) -> None:
    """out[:size] += M[:count, :size]'scales[:count]."""
    i = 0
    while i < size:
        sums = load(out, i, size - i)
        for row in range(count):
            sums = multiply_add(spread(scales[row]), load(M[row], i, size - i), sums)
        store(out, i, size - i, sums)
        i += WIDTH


@kernel
def add_rows(
    M: Array, place: IntArray, rows: IntArray, scales: Array, count: int, out: Array, size: int
) -> None:
    """out[:size] += M[place[rows[:count]], :size]'scales[:count]. Three sums at once hide latency."""
    i = 0
    while i < size and count:
        j, k = i + WIDTH, i + 2 * WIDTH
        a, b, c = load(out, i, size - i), load(out, j, size - j), load(out, k, size - k)
        for p in range(count):
            row, scale = M[place[rows[p]]], spread(scales[p])
            a = multiply_add(scale, load(row, i, size - i), a)
            b = multiply_add(scale, load(row, j, size - j), b)
            c = multiply_add(scale, load(row, k, size - k), c)
        store(out, i, size - i, a)
        store(out, j, size - j, b)
        store(out, k, size - k, c)
        i += 3 * WIDTH


@kernel
def solve_upper(U: Array, v: Array, size: int) -> None:
    """v ← U⁻¹v for the leading upper-triangular block of U."""
    for i in range(size - 1, -1, -1):
        rest = v[i]
        for j in range(size - 1, i, -1):
            rest -= U[i, j] * v[j]
        v[i] = rest / U[i, i]


@kernel
def eliminate(U: Array, v: Array, pivots: int, size: int) -> None:
    """With U = [U₁ U₂] of `pivots` rows and `size` columns: v₁ ← U₁⁻ᵀv₁, then v₂ −= U₂'v₁."""
    for j in range(size):
        rest = v[j]
        for i in range(min(j, pivots)):
            rest -= U[i, j] * v[i]
        v[j] = rest / U[j, j] if j < pivots else rest
