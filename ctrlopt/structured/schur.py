"""Lyapunov equations that share one Schur form."""

import numpy as np
import slycot
from scipy.linalg import lapack
from slycot.exceptions import SlycotError

from ctrlopt.problem.arrays import Array

_ROUNDING = 1e-14  # of the Schur form's largest entry: the error of a well-conditioned pole
_WORKSPACE = 40  # numbers for each state, which lets LAPACK work in blocks


class Schur:
    """The real Schur form of a matrix F, after balancing.

    `links` is added to |F| for the balancing, to relate the units of states that F does not couple.

    Attributes
    ----------
    poles : array
    rounding : float
        A pole this near the stability boundary may be on either side of it.
    units : array
        The scaling of the states that balances F.
    """

    def __init__(self, F: Array, discrete: bool, links: Array | float = 0.0) -> None:
        # The discrete equation also holds I. Without it a delay line, whose F is nearly nilpotent,
        # is scaled toward zero, and the solution spans more decades than a float has digits.
        sizes = np.abs(F) + links + discrete * np.eye(len(F))
        self.units = lapack.dgebal(sizes, scale=1, permute=0)[3]
        balanced = F * self.units / self.units[:, None]
        self._T, _, real, imaginary, self._U, _, fault = lapack.dgees(
            lambda *_: 0, balanced, lwork=_WORKSPACE * len(F)
        )
        if fault:
            raise np.linalg.LinAlgError("the Schur form did not converge")
        self.poles, self.rounding = real + 1j * imaginary, _ROUNDING * np.abs(self._T).max()
        self._time, self._scaling = "D" if discrete else "C", np.outer(self.units, self.units)

    def _solve(self, C: Array, transpose: str) -> Array:
        try:
            X, scale = slycot.sb03md57(self._T, self._U, -C, self._time, "X", "F", transpose)[2:4]
        except SlycotError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        return np.asarray(X / scale)

    def cost_to_go(self, C: Array) -> Array:
        """Solve F'X + XF + C = 0, or F'XF − X + C = 0."""
        return np.asarray(self._solve(C * self._scaling, "N") / self._scaling)

    def covariance(self, C: Array) -> Array:
        """Solve FX + XF' + C = 0, or FXF' − X + C = 0."""
        return np.asarray(self._solve(C / self._scaling, "T") * self._scaling)
