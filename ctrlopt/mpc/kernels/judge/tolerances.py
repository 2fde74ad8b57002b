"""The tolerances that decide the status of a plan.

None is absolute. Each multiplies the size of the signal that it is about, or a size in natural
units, in which a change of one costs about one. Those that allow for rounding are multiples of EPS.
"""

EPS = 2.0**-52  # the spacing of numbers near 1
TINY = 1e-137  # the least size in natural units: the square of its rounding error is still a number

# Solved
BOUND_TOLERANCE = 1e-9  # of a row's size: how far it may be past its bound or off its kink
DYNAMICS_TOLERANCE = 1e-10  # of the terms of a state or costate equation: how far it may be missed
SLOPE_TOLERANCE = 1e-10  # of √cost: how far an input's slope may be from a subgradient
COST_TOLERANCE = 1e-8  # of the cost: how far it may be above the optimum
DISTANCE_TOLERANCE = 1e-4  # of an input's size: how far it may be from its optimal value
LEAST_INPUT_SHARE = 1e-3  # of the states that an input moves: its size counts as no less
DRIFT_RATIO = 1e2  # inputs up to this many times the data are never taken for a drift
STEP_SHARE = 0.1  # of an input's resolution: a Newton step that short confirms a plan

# The worst-case error of a sum of m terms is m·EPS. These allow for 10, 450 and 4500 terms.
ROW_ROUNDING = 10 * EPS  # the relative error of a row, which is a short sum
SWEEP_ROUNDING = 450 * EPS  # the same for a slope, which takes two sweeps over the horizon
SOLVE_ROUNDING = 4500 * EPS  # the same after a linear solve of modest condition

# Infeasible
CLEAR_MARGIN = 10 * BOUND_TOLERANCE  # of a certificate's terms: no solved plan can miss by as much
ROUNDING_MARGIN = SOLVE_ROUNDING  # enough for a proof, once no solved plan has been found
LEFTOVER_TOLERANCE = 1e-8  # of the margin: only signals 1e8 times the usual could undo the proof
ROUNDED_LEFTOVER = 1e-3  # the same for a leftover that is only rounding error
FAR_BOUND = 1e9  # times the usual size; a proof does without such a bound, which amplifies rounding

AIM = 1e-2  # the methods work to this fraction of each allowance
FIRST_ERROR = 3 * AIM  # they refine a first candidate with a larger error, although it may pass
