"""The named arrays that the kernels work on. Time is the first axis here.

The problem is a quadratic cost plus one convex piecewise-linear function φ of each *term*. The
N·nu inputs are the first terms. The *rows* follow, stage by stage: the moves Δu_k if anything
weighs or bounds them, then the bounded entries of x_{k+1} and y_{k+1}.
"""

from typing import NamedTuple

from ctrlopt.problem.arrays import Array, IntArray


class Model(NamedTuple):
    """The dynamics and the quadratic cost."""

    A: Array
    B: Array
    At: Array  # transposes, so that both sweeps read along rows
    Bt: Array
    C: Array  # (bounded signals, nx); the bounded states come first
    picks: IntArray  # the indices of those states
    Q: Array  # one matrix for all stages or one for each, then Qf
    R: Array  # one matrix for all stages or one for each
    R_du: Array
    reach: Array  # how far inputs of one unit move each state
    state_scale: Array  # √(largest weight) of each state; zero if no input moves it
    span: Array  # of each input's bounds, or inf
    convexity: Array  # one number: the least curvature of the cost, in natural units
    diagonal: bool  # whether every weight but Qf is diagonal
    moves: int  # nu if the moves are terms, else 0


class Terms(NamedTuple):
    """φ(v) = weight·|v − center| + penalty·dist(v, [lower, upper]), one entry for each term."""

    lower: Array
    upper: Array
    weight: Array
    center: Array  # u_ref for the inputs, else zero
    penalty: Array  # inf for a hard bound
    unit: Array  # a change of the term that goes with a quadratic cost of about one
    stairs: Array  # (terms, 9): the graph of ∂φ; see `staircase`


class Signals(NamedTuple):
    """What changes from solve to solve, apart from u_ref."""

    x: Array
    x_ref: Array  # (N + 1, nx)
    u_prev: Array
    disturbance: Array  # (N, nx)


class Point(NamedTuple):
    """A primal-dual point with its residuals. It is also the warm start of the next solve."""

    value: Array  # of each term
    dual: Array  # of each term
    piece: IntArray  # of each term's staircase
    states: Array  # (N + 1, nx)
    costates: Array  # (N + 1, nx); row k belongs to the equation for x_k
    gradient: Array  # of the Lagrangian in the inputs, without the inputs' own duals
    allowance: Array  # of each term: how far from its place it may be in a solution
    totals: Array  # indexed by the constants below
    earlier_piece: IntArray  # of the plan before this one
    shift_score: Array  # of each stage; see `warm_start`
    scratch: Array  # (2, max(nx, nu))


COST, QUADRATIC_COST, SIGNAL_SIZE, DUAL_FLOOR, LAST_FAULT, ITERATIONS, SLOPE_ERROR, DATA_SIZE = (
    range(8)
)
SLOPE_SIZE, RESOLUTION = 8, 9


class Residuals(NamedTuple):
    """By how much a point's states and costates miss their recursions."""

    defect: Array  # (N, nx): A x_k + B u_k + d_k − x_{k+1}
    mismatch: Array  # (N + 1, nx): the gradient of the Lagrangian in x_k
    stationarity: Array  # (N·nu): the gradient of the Lagrangian in the inputs


class Condensed(NamedTuple):
    """The problem in the inputs alone, with a cache of its columns; see `columns`."""

    response: Array  # (N, nx, nu): A^k B
    bounded: Array  # C A^k B
    PB: Array  # P_{k+1} B
    R: Array  # as in `Model`
    R_du: Array
    moves: int
    proximal: Array  # added to the Hessian's diagonal; zero unless it may be singular
    H: Array  # (places, inputs): cached columns of the Hessian
    Gt: Array  # (places, rows): the same inputs' effect on the rows
    G: Array  # (places, inputs): cached derivatives of rows
    place: IntArray  # of each term in its cache, or −1
    holder: IntArray  # (2, places): the input and the row in each place, or −1
    cursor: IntArray  # the last place that each cache gave out


class Basis(NamedTuple):
    """The factored optimality system of a working set; see `basis`."""

    J: Array
    T: Array
    free: IntArray  # the free inputs
    active: IntArray  # the pinned rows, counted from the first row
    slot: IntArray  # each term's place in one of those lists, or −1
    sizes: IntArray  # the lengths of the lists
    coordinates: Array
    work: Array


class Pivoting(NamedTuple):
    """The directions and limits of the free-set iteration."""

    input_step: Array  # in the order of the free inputs
    row_dual_step: Array  # in the order of the pinned rows
    gradient_step: Array
    dual_step: Array  # of each term
    limits: Array  # (4, terms): least and greatest value, least and greatest dual


class Riccati(NamedTuple):
    """The square-root Riccati factor of a Newton system, and the step solved from it."""

    F: Array  # maps (u_k, s_k) to s_{k+1}, where s_k is x_k, then u_{k−1} if moves are terms
    Q_root: Array  # M with M'M = 2Q, stacked as in `Model`
    R_root: Array
    R_du_root: Array
    weight: Array  # the curvature added to each term
    force: Array  # the slope added to each term
    U: Array  # (N + 1, width, width), upper triangular
    feedforward: Array  # (N + 1, width)
    stack: Array
    work: Array  # (3, width)
    value_step: Array
    state_step: Array
    costate_step: Array
