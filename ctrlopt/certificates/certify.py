"""Search for a certificate."""

from typing import Any

import numpy as np

from ctrlopt.algorithms.algorithm import Algorithm, as_algorithm, require_fit, require_T
from ctrlopt.algorithms.catalogue import PrimalDual, PrimalDualFlow
from ctrlopt.algorithms.cmo.closed_loop import ProxCMO
from ctrlopt.certificates.certificate import Certificate
from ctrlopt.certificates.lmi import LMI
from ctrlopt.certificates.problem_class import ProblemClass, class_for
from ctrlopt.certificates.search import Proof, Search
from ctrlopt.certificates.verification import verify
from ctrlopt.certificates.worst_case import Instance, worst_instance
from ctrlopt.errors import InputError
from ctrlopt.problem.arrays import as_scalar
from ctrlopt.problem.problem import Problem

MULTIPLIERS = ("auto", "sector", "zames-falb", "fixed")


def certify(
    algorithm: Algorithm,
    problem: Problem | None = None,
    *,
    m: float | None = None,
    L: float | None = None,
    T: Any = None,
    multipliers: str = "auto",
    rate: float | None = None,
) -> Certificate:
    """Prove a convergence rate for every f with curvature from m to L and every closed convex g.

    Parameters
    ----------
    algorithm : Algorithm
    problem : Problem, optional
        Gives m, L and T.
    m, L : float
        The strong convexity of f and the Lipschitz constant of its gradient.
    T : array_like, sparse matrix or LinearOperator, optional
        Of full row rank. A scalar or a vector gives its singular values. The default is I.
        For a Prox-CMO law it is the matrix of the constraint h, and the default is no constraint.
    multipliers : {"auto", "sector", "zames-falb", "fixed"}
        "auto" adds Zames–Falb multipliers unless sector multipliers reach the slowest instance.
        "fixed" is the published LMI (14) for the primal-dual methods, whose two sector multipliers
        have a fixed ratio.
    rate : float, optional
        Prove this rate instead of the best one. A slower rate often has a far smaller constant.
    """
    as_algorithm(algorithm)
    problems = class_for(algorithm, problem, m, L, T)
    if problem is not None:
        if isinstance(algorithm, ProxCMO) and (reason := algorithm.plant.misfit(problem)):
            raise InputError(f"{algorithm.title} does not fit this problem: {reason}")
        require_fit(algorithm, problem)
    if (
        rate is not None
        and as_scalar("rate", rate, positive=True) >= 1
        and algorithm.structure.discrete
    ):
        raise InputError(f"the rate of an iteration must be below 1; got {rate}")
    return certify_class(algorithm, problems, multipliers, rate=rate)


def certify_class(
    algorithm: Algorithm,
    problems: ProblemClass,
    multipliers: str = "auto",
    *,
    rate: float | None = None,
    tighten: bool = True,
) -> Certificate:
    """`certify` for a checked class. Without `tighten`, the constant is not minimised."""
    if multipliers not in MULTIPLIERS:
        raise InputError(
            f"multipliers must be one of {', '.join(MULTIPLIERS)}; got {multipliers!r}"
        )
    if problems.singular_values is not None:
        require_T(algorithm, problems.wide)
    structure, ratio = algorithm.structure, None
    if multipliers == "fixed":
        if not isinstance(algorithm, PrimalDual | PrimalDualFlow):
            raise InputError(
                "multipliers='fixed' is the published LMI for PrimalDual and PrimalDualFlow only"
            )
        ratio = np.array([1.0, algorithm.mu])
    worst = worst_instance(structure, problems)
    filters = (
        1.0
        if structure.discrete
        else max(4 * worst.decay, float(np.sqrt(abs(worst.decay) * worst.fastest)))
    )
    poles: list[float | None] = [None]
    if multipliers in ("auto", "zames-falb"):
        # Sector multipliers alone are rarely enough for a momentum method.
        momentum = structure.states > 1 and not any(structure.dual_states)
        poles = [filters] if momentum or multipliers == "zames-falb" else [None, filters]
    for pole in poles if worst.decay > 0 else []:
        with np.errstate(all="ignore"):
            try:
                search = Search(LMI(structure, problems, pole, ratio))
                goal = (
                    worst.decay - search.tolerance(worst.decay)
                    if rate is None
                    else search.rate(float(rate))
                )
                feasible, estimate = search.attempt(goal) if 0 < goal < worst.decay else (True, 0.0)
                if not feasible and pole == poles[-1]:
                    search.climb(worst.decay, estimate)
                    if rate is not None and search.found and search.found[-1][0] >= goal:
                        search.found = [(goal, search.found[-1][1])]
                    elif rate is not None:
                        break
            except (np.linalg.LinAlgError, OverflowError):
                continue
            for proof in search.proofs(tighten):
                proof = proof._replace(rate=proof.rate if rate is None else float(rate))
                if verify(structure, problems, *proof, pole):
                    return make_certificate(algorithm, problems, worst, proof, pole)
    return make_certificate(algorithm, problems, worst, None, None)


def make_certificate(
    algorithm: Algorithm,
    problems: ProblemClass,
    worst: Instance,
    proof: Proof | None,
    pole: float | None,
) -> Certificate:
    """Package a proof, or the lack of one."""
    structure = algorithm.structure
    rate, constant, P, multipliers = proof or (None, None, (), np.zeros((0, 2)))
    for array in (*P, multipliers):
        array.flags.writeable = False
    bound = 1 - worst.decay if structure.discrete else worst.decay
    instance = worst.as_problem(structure, problems)
    return Certificate(algorithm, problems, rate, constant, bound, instance, P, multipliers, pole)
