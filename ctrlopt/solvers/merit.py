"""Newton's method on the primal-dual merit function, with a proximal term on x:

    V(x, y) = f(x) + M(Kx + mu·(2λ − y)) + ½ y'·mu·y + ½ (x − centre)'·shift·(x − centre),

where M is the Moreau envelope of G. It is convex in (x, y) jointly, so a line search is safe. Its
minimiser is one step of the proximal method of multipliers from (centre, λ).
"""

import numpy as np

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.line_search import exact_length
from ctrlopt.solvers.form import Form, stored
from ctrlopt.solvers.linear import NewtonSystem


class Merit:
    """V, and a point that descends it."""

    def __init__(self, system: NewtonSystem, x: Array, y: Array, mu: Array, shift: Array) -> None:
        self.system, self.mu, self.shift = system, mu, shift
        self.form: Form = system.form
        self.centre, self.estimate = x, y
        self._move_to(x, y)

    def _move_to(self, x: Array, y: Array) -> None:
        self.x, self.y = x, y
        self.f_gradient = self.form.f.gradient(x)
        self.v = self.form.forward(x) + self.mu * (2 * self.estimate - y)
        self.z = self.form.prox(self.v, self.mu)
        self.envelope = (self.v - self.z) / self.mu
        self.smooth = self.f_gradient + self.shift * (x - self.centre)

    def gradient_size(self) -> float:
        """Return the gradient's size, as a force in natural units."""
        units = self.system.units
        force = np.linalg.norm((self.smooth + self.form.backward(self.y)) * units.x)
        return float(force + np.linalg.norm((self.y - self.envelope) * units.z))

    def step(self) -> float:
        """Take a Newton step with an exact line search, and return its length."""
        form, mu, f = self.form, self.mu, self.form.f
        H, W = stored(f.hessian(self.x)), form.stiffness(self.v, mu)
        a, b = -(self.smooth + form.backward(self.y)), mu * (self.y - self.envelope)
        dx, dy = self.system.solve(H, self.shift, W, mu, 1.0, a, b)
        dv = form.forward(dx) - mu * dy
        start = self.smooth @ dx + (mu * self.y) @ dy
        bend = (
            (self.shift * dx) @ dx + (mu * dy) @ dy + (dx @ (H @ dx) if f.constant_hessian else 0.0)
        )

        def slope(t: float) -> float:
            v = self.v + t * dv
            total = start + t * bend + ((v - form.prox(v, mu)) / mu) @ dv
            if f.constant_hessian:
                return float(total)
            x = self.x + t * dx
            return (
                float(total + (f.gradient(x) - self.f_gradient) @ dx)
                if np.isfinite(f.value(x))
                else np.inf
            )

        length = exact_length(slope, float(start + self.envelope @ dv))
        if length > 0:
            self._move_to(self.x + length * dx, self.y + length * dy)
        return length
