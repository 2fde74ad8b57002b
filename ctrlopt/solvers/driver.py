"""The one loop that iterates, checks, stops and records, for every method."""

import copy
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ctrlopt.problem.arrays import Array
from ctrlopt.problem.problem import Problem
from ctrlopt.problem.smooth import Quadratic
from ctrlopt.problem.status import NotConverged, Status
from ctrlopt.solvers.default import Newton
from ctrlopt.solvers.form import Form, Iterate
from ctrlopt.solvers.method import Iterates, Method, Run
from ctrlopt.solvers.result import History, Result
from ctrlopt.solvers.units import outgrown
from ctrlopt.solvers.verdicts import Judge, Residuals

_LOOK_EVERY = 250  # iterations, for signs that there is no solution
_RENEWALS = 6  # of the units, for an f whose curvature changes by orders of magnitude
_EXACT = 1e-4  # of tol: at the default, an error that hides no multiplier
_ROUNDED_ROWS, _ROUNDED = 1e-3, 1e-2  # of tol: errors that come to rest below these are rounding
_MESSAGES = {
    Status.SOLVED: "",
    Status.INFEASIBLE: "no x meets the constraints; check the bounds in g and the equations in h",
    Status.UNBOUNDED: "the objective falls without limit along a feasible ray; add a bound or a penalty",
    Status.MAX_ITERATIONS: "the error was still {error:.1e} after {count} iterations; raise max_iter",
    Status.DIVERGED: "the iterates overflowed or became NaN; use a smaller step, or check f and h",
    Status.INACCURATE: (
        "the error stopped falling at {error:.1e}; the problem may be too ill conditioned for this "
        "method and tol, have no minimiser, or not be convex"
    ),
}


class Progress(NamedTuple):
    """What a callback sees after each iteration. The names are those of `Result` and `History`."""

    iteration: int
    x: Array
    z: Array
    y: Array
    multiplier: Array
    objective: float
    error: float


def _unstack(form: Form, iterate: Iterate) -> tuple[Array, Array, Array, Array]:
    x, split = iterate.x.copy(), form.split
    z, y = (
        (iterate.z[:split].copy(), iterate.y[:split].copy())
        if split
        else (x.copy(), np.zeros(len(x)))
    )
    return x, z, y, iterate.y[split:].copy()


def _first(run: Run) -> Iterate:
    """Return the candidate at the start. The steps are rough, as units would take a pass over f."""
    form, x, y = run.form, run.x, run.y
    if not form.rows:
        return Iterate(x, y, y)
    Kx = form.forward(x)
    step = np.abs(Kx).max() / np.abs(y).max() if Kx.any() and y.any() else 1.0
    return Iterate(x, *form.pair(Kx, y, np.full(form.rows, step)))


def _feasible(run: Run) -> bool | None:
    """Return whether any x is feasible, if that can be told, from an f that has no rays."""
    form = run.form
    if not form.rest.shape[0]:
        return True
    problem = copy.copy(form.problem)
    problem.f = Quadratic(run.judge.units.x**-2, np.zeros(form.n))
    start = np.zeros(form.n), np.zeros(form.rows)
    check = drive(problem, Newton(), "", start, tol := max(run.judge.tol, 1e-8), inner=True)
    if check.status == Status.INFEASIBLE:
        return False
    return True if check.history.primal_residual.min() <= tol else None


def _outgrown(run: Run, x: Array) -> bool:
    varies = type(run.judge) is Judge and not run.form.f.constant_hessian
    return varies and outgrown(run.form, run.judge.units, x)


def _at_rounding_error(residuals: Residuals, least: float, tol: float) -> bool:
    """Return whether an error is tiny, and within a factor of two of the least before it."""
    tiny = residuals.primal <= _ROUNDED_ROWS * tol and residuals.error <= _ROUNDED * tol
    return tiny and least / 2 < residuals.error < 2 * least


def _guarded(method: Method, run: Run) -> Iterates:
    """A matrix that cannot be factored, or an inner solve that fails, ends a method as a stall does."""
    try:
        return (yield from method.iterates(run))
    except NotConverged as error:
        run.hint = str(error)
    except np.linalg.LinAlgError:
        pass
    return None


def drive(
    problem: Problem,
    method: Method,
    name: str,
    start: tuple[Array, Array],
    tol: float,
    max_iter: int | None = None,
    callback: Callable[[Progress], Any] | None = None,
    *,
    inner: bool = False,
) -> Result:
    """Run a method to a result, without a warning. `start` is x and the stacked multipliers.

    An `inner` run serves another, and starts no check of feasibility itself.
    """
    began, run = time.perf_counter(), method.begin(problem, *start, tol)
    form, judge = run.form, run.judge
    method.prepare(run)
    limit = method.max_iter if max_iter is None else max_iter
    records: list[tuple[float, ...]] = []
    iterates, outer_errors, renewals = _guarded(method, run), np.geterr(), 0

    def renew(iterate: Iterate) -> bool:
        """Start afresh from an iterate, in its own units, if it has left the old ones behind."""
        nonlocal run, judge, iterates, renewals
        if renewals == _RENEWALS or not _outgrown(run, iterate.x):
            return False
        judge = Judge(form, iterate.x, tol, judge.home)
        run = replace(run, judge=judge, x=iterate.x, y=iterate.y)
        iterates, renewals = _guarded(method, run), renewals + 1
        return True

    with np.errstate(all="ignore"):
        raw = earlier = _first(run)
        status: Status | None
        passed: int | None = None
        best: tuple[Iterate, Residuals] | None = None
        while True:
            iterate, count = judge.present(raw), len(records)
            residuals = judge.confirm(iterate)
            if residuals.error <= tol and passed is None and renew(iterate):
                residuals, best = judge.confirm(iterate), None
            records.append((*residuals[:3], residuals.error, time.perf_counter() - began))
            least = np.inf if best is None else best[1].error
            if best is None or residuals.error <= best[1].error:
                best = iterate, residuals
            with np.errstate(**outer_errors):
                stop = (
                    count
                    and callback
                    and callback(
                        Progress(
                            count, *_unstack(form, iterate), residuals.objective, residuals.error
                        )
                    )
                )
            status = None
            if residuals.error <= tol and passed is None:
                passed = count
            if passed is not None:
                # A small violation of the rows can hide a large multiplier, so a method that can
                # remove it cheaply gets a few more iterations.
                more = (
                    method.finishes and form.rest.shape[0] and count < min(1.5 * passed + 5, limit)
                )
                settled = _at_rounding_error(residuals, least, tol)
                if not more or stop or settled or best[1].error <= _EXACT * tol:
                    status = Status.SOLVED
            elif not np.abs(np.concatenate([raw.x, raw.y])).max() < 1e100:
                status = Status.DIVERGED
            elif raw.milestone or (count and count % _LOOK_EVERY == 0):
                status, earlier = judge.hopeless(earlier, raw, residuals.primal <= 100 * tol), raw
            if status is None and (stop or count >= limit):
                status = Status.MAX_ITERATIONS
            if status is None:
                try:
                    raw = next(iterates)
                    continue
                except StopIteration as end:
                    if passed is None and end.value is None and renew(iterate):
                        best = best[0], judge.confirm(best[0])
                        continue
                    status = Status.SOLVED if passed is not None else end.value or Status.INACCURATE
            break

    iterate, residuals = best
    stuck = status == Status.INACCURATE and method.finishes and residuals.primal > tol
    if not inner and (stuck or status == Status.UNBOUNDED):
        status = {True: status, False: Status.INFEASIBLE, None: Status.INACCURATE}[_feasible(run)]
    receding = renewals == _RENEWALS and np.abs(iterate.x).max() > np.abs(run.x).max()
    if status == Status.SOLVED and receding and _outgrown(run, iterate.x):
        status = Status.INACCURATE
        run.hint = "f keeps flattening as x grows, and may have no minimiser"
    objective = {Status.INFEASIBLE: np.inf, Status.UNBOUNDED: -np.inf}.get(
        status, residuals.objective
    )
    message = _MESSAGES[status].format(error=residuals.error, count=count)
    if stop and status == Status.MAX_ITERATIONS:
        message = f"the callback stopped it after {count} iterations"
    if run.hint and status == Status.INACCURATE:
        message = f"it came to rest with an error of {residuals.error:.1e}, because {run.hint}"
    history = History(*np.array(records).T)
    return Result(
        *_unstack(form, iterate),
        float(objective),
        status,
        message,
        count,
        history,
        name,
        **run.extras,
    )
