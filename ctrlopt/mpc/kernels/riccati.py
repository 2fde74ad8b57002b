"""Newton steps by a square-root Riccati recursion, in time and memory linear in the horizon.

The step minimises the quadratic cost plus ½·weight·dv² + force·dv for each term, subject to the
dynamics. The cost-to-go is carried as a triangular factor and updated by reflections, because
weights that pin a term exceed the others by more than the squared form could hold.
"""

from math import sqrt

from ctrlopt.mpc.kernels.dense import add_product, add_scaled, clear, dot, eliminate, solve_upper
from ctrlopt.mpc.kernels.layout import Model, Residuals, Riccati
from ctrlopt.mpc.kernels.linking import kernel
from ctrlopt.mpc.kernels.sweeps import read_rows
from ctrlopt.problem.arrays import Array


@kernel
def _pivot_on_largest(top: Array, stack: Array, count: int, j: int) -> None:
    """Exchange `top` with the row that is largest in column j.

    Without this, a reflection adds the rounding error of a heavy row to the light ones (Powell and
    Reid, "On applying Householder transformations to linear least squares problems").
    """
    largest, found = abs(top[j]), -1
    for r in range(count):
        if abs(stack[r, j]) > largest:
            largest, found = abs(stack[r, j]), r
    if found >= 0:
        for c in range(j, len(top)):
            top[c], stack[found, c] = stack[found, c], top[c]


@kernel
def absorb(U: Array, stack: Array, count: int, work: Array) -> None:
    """Update the upper-triangular U so that U'U gains M'M, M the first `count` rows of `stack`."""
    width = len(U)
    for j in range(width):
        rest, squares = width - j - 1, 0.0
        _pivot_on_largest(U[j], stack, count, j)
        clear(work, rest)
        for r in range(count):
            if stack[r, j] != 0:
                squares += stack[r, j] ** 2
                add_scaled(stack[r, j], stack[r, j + 1 :], work, rest)
        if squares == 0:
            continue
        norm = sqrt(U[j, j] ** 2 + squares)
        pivot = -norm if U[j, j] > 0 else norm
        head, top = U[j, j] - pivot, U[j, j + 1 :]
        scale = 1 / (pivot * head)
        for c in range(rest):
            work[c] = scale * (work[c] + head * top[c])
            top[c] += head * work[c]
        U[j, j] = pivot
        for r in range(count):
            if stack[r, j] != 0:
                add_scaled(stack[r, j], work, stack[r, j + 1 :], rest)


@kernel
def factor(model: Model, riccati: Riccati) -> None:
    """Factor the Newton system for the current weights. Each input's weight must be positive."""
    nx, nu = model.B.shape
    N, width, moves = len(riccati.U) - 1, riccati.U.shape[1], model.moves
    stack, weight, rows = riccati.stack, riccati.weight, moves + len(model.C)
    for k in range(N, -1, -1):
        U, count = riccati.U[k], 0
        for r in range(width):
            clear(U[r], width)
        for r in range(len(stack)):
            clear(stack[r], width)
        Q = riccati.Q_root[len(model.Q) - 1 if k == N else min(k, len(model.Q) - 2)]
        for r in range(nx):
            add_scaled(1.0, Q[r], U[nu + r, nu:], nx)
        for j in range(len(model.C) if k else 0):
            root = sqrt(weight[N * nu + (k - 1) * rows + moves + j])
            add_scaled(root, model.C[j], stack[count, nu:], nx)
            count += 1
        if k < N:
            R = riccati.R_root[min(k, len(model.R) - 1)]
            R_du = riccati.R_du_root[min(k, len(model.R_du) - 1)]
            for j in range(nu):
                add_scaled(1.0, R[j], U[j], nu)
                stack[count, j] = sqrt(weight[k * nu + j])
                count += 1
            for j in range(moves):
                stack[count, j] = sqrt(weight[N * nu + k * rows + j])
                stack[count, nu + nx + j] = -stack[count, j]
                for c in range(nu):
                    stack[count + 1, c], stack[count + 1, nu + nx + c] = R_du[j, c], -R_du[j, c]
                count += 2
            for r in range(nu, width):
                for c in range(r, width):
                    add_scaled(riccati.U[k + 1, r, c], riccati.F[c - nu], stack[count], width)
                count += 1
        absorb(U, stack, count, riccati.work[0])


@kernel
def _add_cost_to_go(U: Array, nu: int, s: Array, out: Array) -> None:
    """out += P s, where P = S'S and S is the block of U past the inputs."""
    size = len(U) - nu
    for r in range(size):
        row = U[nu + r, nu + r :]
        add_scaled(dot(row, s[r:], size - r), row, out[r:], size - r)


@kernel
def solve(model: Model, residuals: Residuals, riccati: Riccati) -> None:
    """Compute the Newton step from the point's residuals and the current forces."""
    nx, nu = model.B.shape
    N, width, moves = len(riccati.U) - 1, riccati.U.shape[1], model.moves
    force, rows, size = riccati.force, moves + len(model.C), width - nu
    here, ahead, slope = riccati.work[0], riccati.work[1], riccati.work[2]

    for k in range(N, -1, -1):
        g = riccati.feedforward[k]
        clear(g, width)
        if k > 0:
            add_scaled(1.0, residuals.mismatch[k], g[nu:], nx)
            for j in range(len(model.C)):
                add_scaled(force[N * nu + (k - 1) * rows + moves + j], model.C[j], g[nu:], nx)
        if k < N:
            for i in range(size):
                ahead[i] = residuals.defect[k, i] if i < nx else 0.0
                slope[i] = riccati.feedforward[k + 1, nu + i]
            _add_cost_to_go(riccati.U[k + 1], nu, ahead, slope)
            for i in range(size):
                add_scaled(slope[i], riccati.F[i], g, width)
            for j in range(nu):
                g[j] += residuals.stationarity[k * nu + j] + force[k * nu + j]
            for j in range(moves):
                g[j] += force[N * nu + k * rows + j]
                g[nu + nx + j] -= force[N * nu + k * rows + j]
            eliminate(riccati.U[k], g, nu, width)

    clear(here, width)
    for k in range(N):
        U = riccati.U[k]
        for j in range(nu):
            here[j] = -riccati.feedforward[k, j] - dot(U[j, nu:], here[nu:], size)
        solve_upper(U, here, nu)
        for i in range(size):
            ahead[i] = residuals.defect[k, i] if i < nx else 0.0
            slope[i] = riccati.feedforward[k + 1, nu + i]
        add_product(riccati.F, here, ahead, size, width)
        _add_cost_to_go(riccati.U[k + 1], nu, ahead, slope)
        for j in range(nu):
            riccati.value_step[k * nu + j] = here[j]
        for i in range(size):
            here[nu + i] = ahead[i]
        for i in range(nx):
            riccati.state_step[k + 1, i], riccati.costate_step[k + 1, i] = ahead[i], slope[i]
    clear(here, nu)
    read_rows(model, here, riccati.state_step, riccati.value_step)
