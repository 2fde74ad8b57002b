"""Columns of the condensed problem, made when first needed and then cached.

Only the free inputs' columns and the pinned rows are ever read, so neither the Hessian H nor the
rows' derivatives G is formed, and memory is linear in the horizon. With P_k the cost-to-go of a
state under no input, block (s, k) of H is B'P_{s+1} A^{s−k} B for s ≥ k, plus the input weights.
"""

from ctrlopt.mpc.kernels.dense import add_combination, add_scaled, clear, copy
from ctrlopt.mpc.kernels.layout import Basis, Condensed
from ctrlopt.mpc.kernels.linking import kernel


@kernel
def _claim(condensed: Condensed, basis: Basis, kind: int, i: int) -> int:
    """Give term i the next place of its kind whose holder is not in the basis."""
    holders = condensed.holder[kind]
    while True:
        place = condensed.cursor[kind] = (condensed.cursor[kind] + 1) % len(holders)
        if holders[place] < 0 or basis.slot[holders[place]] < 0:
            break
    if holders[place] >= 0:
        condensed.place[holders[place]] = -1
    holders[place], condensed.place[i] = i, place
    return int(place)


@kernel
def input_column(condensed: Condensed, basis: Basis, i: int) -> int:
    """Return the place in `H` and `Gt` of input i's effect on the gradient and on the rows."""
    if condensed.place[i] >= 0:
        return int(condensed.place[i])
    place = _claim(condensed, basis, 0, i)
    (N, nx, nu), moves = condensed.response.shape, condensed.moves
    h, g, k, j = condensed.H[place], condensed.Gt[place], i // nu, i % nu
    width = len(g) // N
    clear(h, len(h))
    clear(g, len(g))
    for s in range(N):
        lag = abs(s - k)
        block = condensed.PB[s] if s >= k else condensed.response[lag]
        column = condensed.response[lag, :, j] if s >= k else condensed.PB[k, :, j]
        add_combination(block, column, nx, h[s * nu :], nu)
    for s in range(k, N):
        for c in range(width - moves):
            g[s * width + moves + c] = condensed.bounded[s - k, c, j]
    add_scaled(2.0, condensed.R[min(k, len(condensed.R) - 1), j], h[k * nu :], nu)
    h[i] += condensed.proximal[i]
    # The input enters its own move with a plus sign and the next one with a minus.
    for s in range(k, min(k + 2, N) if moves else k):
        sign, R_du = 1.0 if s == k else -1.0, condensed.R_du[min(s, len(condensed.R_du) - 1), j]
        g[s * width + j] = sign
        add_scaled(2 * sign, R_du, h[s * nu :], nu)
        if s > 0:
            add_scaled(-2 * sign, R_du, h[(s - 1) * nu :], nu)
    return place


@kernel
def row_normal(condensed: Condensed, basis: Basis, i: int) -> int:
    """Return the place in `G` of the derivative of term i, a row, in the inputs."""
    if condensed.place[i] >= 0:
        return int(condensed.place[i])
    place = _claim(condensed, basis, 1, i)
    N, _, nu = condensed.response.shape
    normal, width = condensed.G[place], condensed.Gt.shape[1] // N
    k, c = (i - N * nu) // width, (i - N * nu) % width
    clear(normal, N * nu)
    if c >= condensed.moves:
        for s in range(k + 1):
            copy(condensed.bounded[k - s, c - condensed.moves], normal[s * nu :], nu)
    else:
        normal[k * nu + c] = 1.0
        if k > 0:
            normal[(k - 1) * nu + c] = -1.0
    return place
