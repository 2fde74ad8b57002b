"""Newton steps by a square-root Riccati recursion, in time and memory linear in the horizon.

The step minimises the quadratic cost plus ½·curvature·dv² + force·dv for each term, subject to the
dynamics. A stage's variables are (u_k, s_k), where s_k is x_k, followed by u_{k−1} if moves or move
blocks need it. The cost-to-go of s_k is carried as a triangular factor and updated by reflections,
because curvatures that pin a term exceed the others by more than the squared form could hold.
"""

from math import sqrt

from ctrlopt.mpc.kernels.dense import (
    add_scaled,
    clear,
    combine,
    dot,
    reflect,
    set_scaled,
    solve_transposed,
    solve_upper,
)
from ctrlopt.mpc.kernels.hints import inlined
from ctrlopt.mpc.kernels.layout import Model, Point, Residuals, Riccati, Workspace
from ctrlopt.mpc.kernels.sweeps import read_rows, weight_index
from ctrlopt.problem.arrays import Array


@inlined
def _is_held(model: Model, k: int) -> bool:
    """Return whether u_k is u_{k−1}, because the two are in one move block."""
    return bool(k < model.N and model.block_start[model.block[k]] != k)


def triangularise(riccati: Riccati, count: int, U: Array) -> None:
    """Set U to an upper-triangular matrix with U'U = M'M, M the first `count` rows of the stack.

    Each reflection pivots on the row with the largest entry. Otherwise it would add the rounding
    error of a heavy row to the light ones (Powell and Reid, "On applying Householder
    transformations to linear least squares problems").
    """
    M, rows, v, width = riccati.stack, riccati.rows, riccati.reflector, len(U)
    for j in range(width):
        used, pivot, largest, squares = 0, 0, 0.0, 0.0
        for r in range(count):
            entry = M[r, j]
            if entry != 0:
                rows[used], v[used] = r, entry
                squares += entry * entry
                if abs(entry) > largest:
                    pivot, largest = used, abs(entry)
                used += 1
        if not squares > 0:
            clear(U[j], width)
            continue
        diagonal = v[pivot]
        if used > 1:
            diagonal = -sqrt(squares) if diagonal > 0 else sqrt(squares)
            v[pivot] -= diagonal
            reflect(M, rows, v, used, 1 / (diagonal * v[pivot]), j)
        count -= 1
        set_scaled(1.0, M[rows[pivot]], U[j], width)
        set_scaled(1.0, M[count], M[rows[pivot]], width)
        clear(U[j], j)
        U[j, j] = diagonal


def _stack_inputs(model: Model, riccati: Riccati, k: int, count: int) -> int:
    """Append the rows of stage k's input terms and of R_du to the stack; return the new count."""
    nu, M, previous = model.nu, riccati.stack, len(model.Ft)
    for j in range(nu):
        clear(M[count], len(M[0]))
        M[count, j] = sqrt(riccati.curvature[model.block[k] * nu + j])
        count += 1
    for j in range(nu if len(model.W_move) else 0):
        root = riccati.W_move_root[min(k, len(model.W_move) - 1), j]
        clear(M[count], len(M[0]))
        for c in range(nu):
            M[count, c], M[count, previous + c] = root[c], -root[c]
        count += 1
    return count


def factor(model: Model, riccati: Riccati, last: int) -> None:
    """Factor stages `last` down to 0. The later ones must not have changed since they were factored."""
    nu, M, width = model.nu, riccati.stack, len(riccati.stack[0])
    zero = riccati.vectors[0]
    clear(zero, width)
    riccati.form.is_squared = 0
    for k in range(last, -1, -1):
        root, count = riccati.W_root[weight_index(model, k)], 0
        for r in range(len(root)):
            set_scaled(1.0, root[r], M[count], width)
            count += 1
        if k < model.N:
            for r in range(nu, width):
                combine(riccati.F, riccati.U[k + 1, r, nu:], width - nu, zero, M[count], width)
                count += 1
            first_row = model.n + k * model.stage_rows
            for c in range(model.stage_rows):
                if riccati.curvature[first_row + c] > 0:
                    set_scaled(
                        sqrt(riccati.curvature[first_row + c]), riccati.G[c], M[count], width
                    )
                    count += 1
            if not _is_held(model, k):
                count = _stack_inputs(model, riccati, k, count)
        # What depends on a held input depends on the previous one.
        for r in range(count if _is_held(model, k) else 0):
            for j in range(nu):
                M[r, width - nu + j], M[r, j] = M[r, width - nu + j] + M[r, j], 0.0
        triangularise(riccati, count, riccati.U[k])


def factor_squared(model: Model, riccati: Riccati) -> None:
    """Factor all stages by the classical recursion, which is faster and loses twice the digits.

    The first nu rows of each U are as from `factor`. The rest hold the cost-to-go's Hessian itself.
    """
    nu, M, width, size = model.nu, riccati.stack, len(riccati.stack[0]), len(riccati.F)
    zero = riccati.vectors[0]
    clear(zero, width)
    riccati.form.is_squared = 1
    for k in range(model.N, -1, -1):
        U, H, count = riccati.U[k], riccati.H[weight_index(model, k)], 0
        if k < model.N:
            for r in range(size):
                combine(riccati.F, riccati.U[k + 1, nu + r, nu:], size, zero, M[r], width)
            for c in range(model.stage_rows):
                curvature = riccati.curvature[model.n + k * model.stage_rows + c]
                set_scaled(curvature, riccati.G[c], M[size + c], width)
            count = size + model.stage_rows
        for i in range(width):
            combine(M, riccati.FGt[i], count, H[i], U[i], width)
        for j in range(nu if k < model.N else 0):
            if _is_held(model, k):
                add_scaled(1.0, U[j], U[width - nu + j], width)
                for i in range(width):
                    U[i, width - nu + j] += U[i, j]
                continue
            pivot = sqrt(max(U[j, j], 0.0) + riccati.curvature[model.block[k] * nu + j])
            set_scaled(1 / pivot, U[j], U[j], width)
            for i in range(j + 1, width):
                add_scaled(-U[j, i], U[j], U[i], width)
            U[j, j] = pivot
        # On an unstable plant, the recursion would amplify any asymmetry.
        for i in range(nu + 1, width):
            for c in range(nu, i):
                U[i, c] = U[c, i]


@inlined
def _add_cost_to_go(riccati: Riccati, k: int, nu: int, s: Array, base: Array, out: Array) -> None:
    """out = base + P s, where P is the Hessian of stage k's cost-to-go. `s` starts with nu zeros."""
    U, width, scales = riccati.U[k], len(s), s[nu:]
    if not riccati.form.is_squared:
        scales = riccati.reflector
        for r in range(nu, width):
            scales[r - nu] = dot(U[r], s, width)
    combine(U[nu:], scales, width - nu, base, out, width)


def _backward(model: Model, riccati: Riccati, residuals: Residuals, with_states: bool) -> None:
    """Set feedforward[k] to U_uu⁻ᵀ times the slope in u_k, followed by the cost-to-go's slope."""
    nu, nx, force, width = model.nu, model.nx, riccati.force, len(riccati.stack[0])
    defect, slope = riccati.vectors[0], riccati.vectors[1]
    clear(defect, width)
    for k in range(model.N, -1, -1):
        g, U, first_row = riccati.feedforward[k], riccati.U[k], model.n + k * model.stage_rows
        clear(g, width)
        set_scaled(1.0, residuals.mismatch[k, nu:], g[nu:], nx)
        if k == model.N:
            continue
        ahead = riccati.feedforward[k + 1]
        if with_states:
            set_scaled(1.0, residuals.defect[k], defect[nu:], nx)
            _add_cost_to_go(riccati, k + 1, nu, defect, ahead, slope)
            ahead = slope
        combine(riccati.G, force[first_row:], model.stage_rows, g, g, width)
        combine(riccati.F, ahead[nu:], width - nu, g, g, width)
        if _is_held(model, k):
            add_scaled(1.0, g, g[width - nu :], nu)
            continue
        for j in range(nu):
            i = model.block[k] * nu + j
            g[j] += residuals.stationarity[i] + force[i]
        solve_transposed(U, g, nu)
        for j in range(nu):
            add_scaled(-g[j], U[j, nu:], g[nu:], width - nu)


def solve_newton(
    work: Workspace, riccati: Riccati, residuals: Residuals, step: Point, with_states: bool
) -> None:
    """Compute the step of the values and states, from the residuals and the current forces.

    Only `with_states` are the defects removed, and the costates' step computed.
    """
    model = work.model
    nu, nx, width = model.nu, model.nx, len(riccati.stack[0])
    _backward(model, riccati, residuals, with_states)
    here, u, following = riccati.vectors[0], riccati.vectors[1], riccati.vectors[2]
    clear(here, width)
    for k in range(model.N + 1):
        # `here` holds nu zeros and s_k.
        U = riccati.U[k]
        if with_states:
            _add_cost_to_go(riccati, k, nu, here, riccati.feedforward[k], following)
            set_scaled(1.0, following, step.costates[k], nu + nx)
        if k < model.N:
            if not _is_held(model, k):
                for j in range(nu):
                    u[j] = -riccati.feedforward[k, j] - dot(U[j], here, width)
                solve_upper(U, u, nu)
            for j in range(nu):
                step.value[model.block[k] * nu + j] = here[j] = u[j]
        set_scaled(1.0, here, step.z[k], nu + nx)
        if k < model.N:
            defect = residuals.defect[k] if with_states else work.zero.disturbance[k]
            combine(model.Ft, step.z[k], nu + nx, defect, here[nu:], nx)
            for j in range(nu):
                here[j] = 0.0
                if width > nu + nx:
                    here[nu + nx + j] = u[j]
    read_rows(model, work.zero, step)
