"""The gradient of the Lagrangian, as accurate as if computed in twice the precision.

A weight 1e12 times another makes costates whose rounding error is as large as the light slopes.
Each sum here is carried with its rounding error (Ogita, Rump and Oishi, "Accurate sum and dot
product"), so a Newton step on these residuals measures the true distance to the optimum.
"""

from ctrlopt.mpc.kernels.layout import Model, Point, Residuals, Signals, Terms
from ctrlopt.mpc.kernels.linking import kernel, unfused

_SPLITTER = 2.0**27 + 1  # cuts a double into two halves whose products are exact


@unfused
def accumulate(a: float, b: float, total: float, error: float) -> tuple[float, float]:
    """Add a·b to the number total + error, and return its two parts."""
    a_high, b_high = _SPLITTER * a - (_SPLITTER * a - a), _SPLITTER * b - (_SPLITTER * b - b)
    a_low, b_low, product = a - a_high, b - b_high, a * b
    error += a_low * b_low - (((product - a_high * b_high) - a_low * b_high) - a_high * b_low)
    result = total + product
    added = result - total
    return result, error + ((total - (result - added)) + (product - added))


@kernel
def compensated_residuals(
    model: Model, signals: Signals, terms: Terms, point: Point, residuals: Residuals
) -> None:
    """Recompute `mismatch` and `stationarity`. The rows of the point must be up to date."""
    nx, nu = model.B.shape
    N, width = len(point.states) - 1, model.moves + len(model.C)
    value, dual, costates = point.value, point.dual, point.costates
    for k in range(1, N + 1):
        first_input, first_row = (k - 1) * nu, N * nu + (k - 1) * width
        Q = model.Q[len(model.Q) - 1 if k == N else min(k, len(model.Q) - 2)]
        for i in range(nx):
            total, error = -costates[k, i], 0.0
            for c in range(nx):
                deviation = point.states[k, c] - signals.x_ref[k, c]
                total, error = accumulate(2 * Q[i, c], deviation, total, error)
                if k < N:
                    total, error = accumulate(model.At[i, c], costates[k + 1, c], total, error)
            for c in range(len(model.C)):
                row = first_row + model.moves + c
                total, error = accumulate(model.C[c, i], dual[row], total, error)
            residuals.mismatch[k, i] = total + error
        R = model.R[min(k, len(model.R)) - 1]
        for j in range(nu):
            total, error = dual[first_input + j], 0.0
            for c in range(nx):
                total, error = accumulate(model.Bt[j, c], costates[k, c], total, error)
            for c in range(nu):
                deviation = value[first_input + c] - terms.center[first_input + c]
                total, error = accumulate(2 * R[j, c], deviation, total, error)
            # The input enters its own move with a plus sign and the next one with a minus.
            for later in range(min(2, N + 1 - k) if model.moves else 0):
                sign, row = 1.0 - 2 * later, first_row + later * width
                R_du = model.R_du[min(k + later, len(model.R_du)) - 1]
                total, error = accumulate(sign, dual[row + j], total, error)
                for c in range(nu):
                    total, error = accumulate(2 * sign * R_du[j, c], value[row + c], total, error)
            residuals.stationarity[first_input + j] = total + error
