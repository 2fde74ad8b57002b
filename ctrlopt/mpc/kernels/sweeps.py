"""The forward sweep of the states and the backward sweep of the costates.

Both read `point` and write to arrays of the caller's choice. Written to the point's own arrays,
they run the recursions. Written elsewhere, they give what each stage should be, given the next.
"""

from ctrlopt.mpc.kernels.dense import add_combination, add_scaled, clear, copy, dot
from ctrlopt.mpc.kernels.layout import QUADRATIC_COST, Model, Point, Signals
from ctrlopt.mpc.kernels.linking import inlined, kernel
from ctrlopt.problem.arrays import Array


@kernel
def sweep_forward(model: Model, signals: Signals, point: Point, out: Array) -> None:
    """out[k] = A x_k + B u_k + d_k, with x_0 taken from `signals`."""
    nx, nu = model.B.shape
    copy(signals.x, point.states[0], nx)
    for k in range(len(out)):
        copy(signals.disturbance[k], out[k], nx)
        add_combination(model.Bt, point.value[k * nu :], nu, out[k], nx)
        add_combination(model.At, point.states[k], nx, out[k], nx)


@kernel
def read_rows(model: Model, u_prev: Array, states: Array, value: Array) -> None:
    """Compute the rows of `value` from its inputs and from the states."""
    nx, nu = model.B.shape
    N, picked = len(states) - 1, len(model.picks)
    row = N * nu
    for k in range(N):
        for j in range(model.moves):
            value[row + j] = value[k * nu + j] - (value[(k - 1) * nu + j] if k else u_prev[j])
        row += model.moves
        for j in range(picked):
            value[row + j] = states[k + 1, model.picks[j]]
        for j in range(picked, len(model.C)):
            value[row + j] = dot(model.C[j], states[k + 1], nx)
        row += len(model.C)


@inlined
def _weigh(W: Array, diagonal: bool, v: Array, out: Array) -> float:
    """Set out = 2Wv and return v'Wv."""
    size = len(W)
    if not diagonal:
        clear(out, size)
        add_combination(W, v, size, out, size)
    cost = 0.0
    for i in range(size):
        product = W[i, i] * v[i] if diagonal else out[i]
        cost += product * v[i]
        out[i] = 2 * product
    return cost


@kernel
def sweep_backward(model: Model, signals: Signals, u_ref: Array, point: Point, out: Array) -> None:
    """out[k] = 2Q e_k + C'y_k + A'λ_{k+1}. Also sets the gradient and the quadratic cost."""
    nx, nu = model.B.shape
    N, width = len(out) - 1, model.moves + len(model.C)
    error, slope = point.scratch[0], point.scratch[1]
    cost = 0.0
    for k in range(N, -1, -1):
        for i in range(nx):
            error[i] = point.states[k, i] - signals.x_ref[k, i]
        Q = model.Q[len(model.Q) - 1 if k == N else min(k, len(model.Q) - 2)]
        cost += _weigh(Q, model.diagonal != 0 and k < N, error, out[k])
        if k == 0:
            break
        if k < N:
            add_combination(model.A, point.costates[k + 1], nx, out[k], nx)
        first_input, first_row = (k - 1) * nu, N * nu + (k - 1) * width
        add_combination(model.C, point.dual[first_row + model.moves :], len(model.C), out[k], nx)
        gradient = point.gradient[first_input:]
        for j in range(nu):
            error[j] = point.value[first_input + j] - u_ref[first_input + j]
        cost += _weigh(model.R[min(k, len(model.R)) - 1], model.diagonal != 0, error, gradient)
        add_combination(model.B, point.costates[k], nx, gradient, nu)
        if model.moves:
            # `slope` still holds the pull of the next stage's move on this stage's input.
            if k < N:
                add_scaled(-1.0, slope, gradient, nu)
            R_du = model.R_du[min(k, len(model.R_du)) - 1]
            cost += _weigh(R_du, model.diagonal != 0, point.value[first_row:], slope)
            for j in range(nu):
                slope[j] += point.dual[first_row + j]
                gradient[j] += slope[j]
    point.totals[QUADRATIC_COST] = cost
