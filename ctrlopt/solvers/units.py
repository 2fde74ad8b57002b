"""The units in which a run is judged, where those of f at the start would mislead."""

import numpy as np

from ctrlopt.problem.arrays import Array
from ctrlopt.solvers.form import Form
from ctrlopt.solvers.scaling import Units, curvatures, natural_units, project


def choose_units(form: Form, start: Array, home: Array | None) -> Units:
    """Return the units at the start, or at `home` if a distant start would loosen every check."""
    units = _at(form, start)
    if home is None or np.array_equal(home, start):
        return units
    at_home = _at(form, home)
    return at_home if 0 < 10 * at_home.size < units.size else units


def _at(form: Form, x: Array) -> Units:
    """Return the natural units. If f is linear and slight beside g, then g sets their scale."""
    units = natural_units(form, x)
    if not form.split or curvatures(form.f, x).any():
        return units
    Kx = form.forward(x)
    least = form.prox(Kx, 1e100 * units.z**2)
    distance = float(np.abs((least - Kx) / units.z).max())
    away = project(form, least + distance * units.z, units.z)
    rise = (form.value(away) - form.value(least)) / form.split
    if not distance * np.abs(form.f.gradient(x) * units.x).max() < rise < np.inf:
        return units
    # In the new units a typical term of g rises by distance² over that distance.
    size = float(np.sqrt(rise))
    return Units(units.x * (distance / size), units.z * (distance / size), size)


def outgrown(form: Form, units: Units, x: Array) -> bool:
    """Return whether the curvature of f at x is nothing like that which gave the units."""
    if not np.isfinite(form.f.value(x)):
        return False
    return bool(np.abs(np.log10(_at(form, x).x / units.x)).max() > 2)
