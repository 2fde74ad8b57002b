"""Every threshold that decides a status.

A length is in natural units, and "the size" is `NaturalUnits.size`, that of a solution as far as the
data show it. A multiple of EPS is a rounding error, and changes with the precision.
"""

from ctrlopt.problem.arrays import EPS

# Optimality: residual_i ≤ tol·scale_i, where scale_i is the sum of the sizes of its terms.
SHARE = 0.01  # scale_i ≥ SHARE·max(scale), since a linear solve spreads its error over all entries
FLOOR = 1e-6  # scale_i ≥ FLOOR·size, since at a solution of zero all terms vanish
MOST_RESIDUAL = 1e-4  # of the data's terms: the largest residual that terms which cancel excuse
MOST_GAP = 1e-6  # of the objective's terms: the largest duality gap that they excuse
GAP_TERMS = 10  # the gap adds up the effects of many residuals, each of which may be at tol
COST_ROUNDING = 45 * EPS  # of the largest linear cost; a smaller one is zero
SAME_CURVATURE = 0.01  # of x: within this distance the Hessian's diagonal is not evaluated again
JACOBIAN_ROUNDING = 4500 * EPS  # of its row: a smaller entry of the Jacobian of h may be a zero

# Infeasibility: a plane separates the range of K from the domain of G.
FAR = 1e8  # times the iterate's size: no feasible point lies nearer
NORMAL_NOISE = 1e-9  # of the normal's largest entry; a smaller one is the method's own error
LEAST_SEPARATION = 10  # times tol·size; a plane that separates by less may be within the tolerance
NEARLY_FEASIBLE = 100  # times tol: the primal error below which a ray is looked for
FEASIBILITY_TOL = 1e-8  # the tightest tol of the search for a feasible point, which it can reach

# Unboundedness: the objective falls along a ray that stays in the domain of G.
RAY_LENGTH = 1e10  # times the size: where f must still fall
HORIZON = 1e30  # times the size: beyond all kinks and bounds of G
ROWS_FIT = 1e-9  # of a ray's length: how far its rows may leave the domain of G
RAY_NOISE = 1e-12  # of the largest entry of a change in x; a smaller one is the method's own error
BEYOND_ITERATE = 10  # times the iterate's size: the ray must reach well past what was explored
LEAST_FALL = 1e4  # times the fall that a curved variable gives alone, on its way to its minimum
LEAST_SLOPE = 1e-6  # of a slope's terms, since a change in x gives the ray only roughly
SLOPE_OVER_TOL = 100  # times tol, of the same terms: a smaller slope is nearly stationary
SLOPE_NOISE = 1e-9  # of the size: what a ray's error adds to its slope through curved variables
NEARLY_STATIONARY = 1e-4  # a dual error that stalls below this may be the slope of a ray
SLOPE_ROUNDING = 4 * EPS  # of the terms of a slope; less than this is none
FLAT = 2 * EPS  # of the terms of a curvature: the rounding error of the Hessian's entries
FLAT_FLOOR = 20 * EPS**2  # the curvature of a unit ray's entries that are only rounding error

# The search for a hidden ray shifts the Hessian. A solve then keeps shift/(c + shift) of the part of a
# gradient with the curvature c.
SEARCH_SHIFT = 1e-9  # leaves the search digits to spare
FILTER_SHIFT = 1e-13  # tells a curvature of 1e-12 from zero
NEGLIGIBLE_SLOPE = 1e-5  # of the residual: above the search's rounding error, EPS/SEARCH_SHIFT
REMAINING_SLOPE = 0.1  # of the residual: if a search leaves less, most of it was no slope

OVERFLOW = 1e100  # an iterate beyond this has diverged: products of a few such numbers overflow
