"""The units in which a run is judged, where those of f at the start would mislead."""

import numpy as np

from ctrlopt.problem.arrays import Array
from ctrlopt.solvers.form import ENDLESS_STEP, Form
from ctrlopt.solvers.linear.scaling import NaturalUnits, curvatures, natural_units, project

_DISTANT = 10  # times the size at the default start; every floor of the judge grows with the size
_STALE_DECADES = 2  # by which a unit may be off before errors measured in it mislead


def choose_units(form: Form, start: Array, default: Array | None) -> NaturalUnits:
    """Return the units at the start, or at the default one if its larger size would loosen checks."""
    units = _at(form, start)
    if default is None or np.array_equal(default, start):
        return units
    at_default = _at(form, default)
    return at_default if 0 < _DISTANT * at_default.size < units.size else units


def _at(form: Form, x: Array) -> NaturalUnits:
    """Return the natural units. If f is linear and slight beside g, then g sets their scale."""
    units = natural_units(form, x)
    if not form.split or curvatures(form.f, x).any():
        return units
    Kx = form.forward(x)
    least = form.prox(Kx, ENDLESS_STEP * units.z**2)
    distance = float(np.abs((least - Kx) / units.z).max())
    away = project(form, least + distance * units.z, units.z)
    rise = (form.value(away) - form.value(least)) / form.split
    if not distance * np.abs(form.f.gradient(x) * units.x).max() < rise < np.inf:
        return units
    # In the new units a typical term of g rises by distance² over that distance.
    size = float(np.sqrt(rise))
    return NaturalUnits(units.x * (distance / size), units.z * (distance / size), size)


def are_stale(form: Form, units: NaturalUnits, x: Array) -> bool:
    """Return whether the curvature of f at x is nothing like that which gave the units."""
    if not np.isfinite(form.f.value(x)):
        return False
    return bool(np.abs(np.log10(_at(form, x).x / units.x)).max() > _STALE_DECADES)
