"""The tolerances that decide the status of a plan.

None is absolute. Each multiplies the size of the signal that it is about, or a size in natural
units, in which a change of one costs about one. Those that allow for rounding are multiples of EPS.
"""

EPS = 2.0**-52  # the spacing of numbers near 1
TINY = 1e-137  # the least size in natural units: the square of its rounding error is still a number

BOUND_TOLERANCE = 1e-9  # of a bounded signal's size: how far it may pass its bound
DYNAMICS_TOLERANCE = 1e-10  # of the terms of a state or costate equation: how far it may be missed
SLOPE_TOLERANCE = 1e-10  # of √cost: how far an input's slope may be from a subgradient
COST_TOLERANCE = 1e-8  # of the cost: what rows that are slightly off their kinks may add to it
DISTANCE_TOLERANCE = 1e-4  # of an input's size: the most that it may be from its optimal value

ROUNDING = 45 * EPS  # the relative error of a sum over the states or the stages
SLOPE_ROUNDING = 450 * EPS  # the same after the two sweeps that give a slope
SOLVE_ROUNDING = 4500 * EPS  # the same after a linear solve of modest condition

# An input with a small plan counts as at least this fraction of the largest signal, whose rounding
# error it shares.
LEAST_INPUT_SHARE = 1e-3

AIM = 1e-2  # the solvers work to this fraction of each allowance
