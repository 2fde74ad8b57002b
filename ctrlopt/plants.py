"""Generators of standard plants."""

import control as ct
import numpy as np

from ctrlopt.problem.arrays import Array, as_count, as_scalar

__all__ = ["mass_spring", "rendezvous"]


def mass_spring(masses: int, *, dt: float = 0.0) -> ct.StateSpace:
    """Return a chain of unit masses and springs between two walls, with a force on each mass.

    The states, which are also the outputs, are the positions and then the velocities:
    A = [[0, I], [−T, 0]] with T = tridiag(−1, 2, −1), and B = [0; I].

    Parameters
    ----------
    masses : int
    dt : float
        The sample time of a zero-order hold, or 0 for continuous time.
    """
    k = as_count("masses", masses)
    T = 2 * np.eye(k) - np.eye(k, k=1) - np.eye(k, k=-1)
    states = [f"{name}[{i}]" for name in ("position", "velocity") for i in range(k)]
    return _second_order(T, np.zeros((k, k)), dt, states, [f"force[{i}]" for i in range(k)])


def rendezvous(mean_motion: float = 0.00113, *, dt: float = 0.0) -> ct.StateSpace:
    """Return a chaser's motion relative to a target in a circular orbit.

    With radial x, along-track y, cross-track z and accelerations u as inputs,

        x'' = 3n²x + 2n y' + u_x,    y'' = −2n x' + u_y,    z'' = −n²z + u_z

    (Clohessy and Wiltshire, "Terminal guidance system for satellite rendezvous"). The states,
    which are also the outputs, are the positions and then the velocities.

    Parameters
    ----------
    mean_motion : float
        The orbit's angular rate n. The default, in rad/s, is that of an orbit 400 km up.
    dt : float
        The sample time of a zero-order hold, or 0 for continuous time.
    """
    n = as_scalar("mean_motion", mean_motion, positive=True)
    stiffness = n**2 * np.diag([-3.0, 0.0, 1.0])
    coriolis = 2 * n * np.array([[0.0, -1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
    axes = ["radial", "along-track", "cross-track"]
    states = [*axes, *(f"{axis} speed" for axis in axes)]
    return _second_order(stiffness, coriolis, dt, states, [f"{axis} thrust" for axis in axes])


def _second_order(
    stiffness: Array, damping: Array, dt: float, states: list[str], inputs: list[str]
) -> ct.StateSpace:
    k, dt = len(stiffness), as_scalar("dt", dt)
    A = np.block([[np.zeros((k, k)), np.eye(k)], [-stiffness, -damping]])
    plant = ct.ss(
        A, np.eye(2 * k, k, -k), np.eye(2 * k), 0, states=states, inputs=inputs, outputs=states
    )
    return ct.c2d(plant, dt) if dt else plant
