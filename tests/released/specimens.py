"""One of each kind of object that a user can pickle, and a use for it."""

import tempfile
from pathlib import Path

import control as ct
import numpy as np
from scipy import sparse

import ctrlopt as co
from ctrlopt import algorithms as alg

POINT = np.array([1.5, -0.2, 0.7, -2.0])
STATE = [0.6, -0.1]
CART = ct.ss([[1, 0.1], [0, 1]], [[0.005], [0.1]], [[1, 0]], 0, 0.1)
DESIGN = (
    "dt = 0.1\nA = [[1, 0.1], [0, 1]]\nB = [0.005, 0.1]\nQ = 1\nR = 0.1\nhorizon = 5\nx0 = [1, 0]"
)


def raised(call):
    try:
        call()
    except co.CtrloptError as error:
        return error
    raise AssertionError("nothing was raised")


def problems():
    f = co.Quadratic(np.diag([1.0, 2, 3, 2]), POINT)
    h = co.Affine(np.ones((1, 4)), [1.0])
    return {
        "smooth": co.Problem(f),
        "lasso": co.Problem(f, co.L1(0.5)),
        "equality": co.Problem(f, h=h),
        "both": co.Problem(f, co.L1(0.5), h=h),
        "mapped": co.Problem(f, co.L1(0.5), sparse.csr_array(np.diff(np.eye(4), axis=0))),
    }


def terms():
    F = np.vander([1.0, 0.5, -0.5, -1, 0.2], 4)
    return [
        co.L1(0.5, center=0.1),
        co.Box(-1, 1),
        co.LinfBall(0.5),
        co.SparsityPattern([1, 0, 1, 0]),
        co.L1Box(0.5, -1, 1),
        co.SoftBox(0.5, -1, 1),
        co.ElasticNet(0.5, 1),
        co.GroupL1(0.5, [[0, 1], [2, 3]]),
        co.L2Ball(1),
        co.HalfSpace(POINT, 1),
        co.NuclearNorm(0.5, (2, 2)),
        co.FiniteSet([-1, 0, 1]),
        co.Projection(np.sign),
        co.Intersection([co.Box(-1, 1), co.HalfSpace(POINT, 1)]),
        co.Blocks([(co.L1(0.5), [0, 1]), (co.Box(-1, 1), [3])]),
        co.Quadratic(F.T @ F, POINT, constant=1),
        co.LeastSquares(F, np.arange(5.0)),
        co.Logistic(F, [1, -1, 1, 1, -1], 0.1),
        co.Smooth(np.sum, np.ones_like, size=4),
        co.Affine(F[:2], [1, 2]),
        co.Nonlinear(np.asarray, np.diag, check=False),
    ]


def algorithms():
    """Return the algorithms and methods, under the name of a problem that each can solve."""
    descent = ct.ss(1, -0.3, 1, 0, True)
    return {
        "smooth": [
            alg.GradientDescent(0.3),
            alg.HeavyBall(0.3, 0.1),
            alg.Nesterov(0.3, 0.1),
            alg.TripleMomentum(1, 3),
            alg.Loop(descent, [alg.Gradient()], name="own"),
        ],
        "lasso": [
            alg.ProximalGradient(0.3),
            alg.ProximalGradientFlow(0.3),
            alg.DouglasRachford(0.5),
            alg.ADMM(1.5),
            alg.ChambollePock(0.5, 0.5),
            alg.PrimalDual(0.2, 2),
            alg.PrimalDualFlow(2),
            co.solvers.FixedNewton(),
            co.solvers.NewtonFlow(),
        ],
        "equality": [
            alg.PICMO(1, 2),
            alg.StaticProxCMO(0.3, 1, 2),
            co.solvers.Multipliers(2.0),
            co.solvers.AcceleratedMultipliers(),
            co.solvers.MomentumMultipliers(),
            co.solvers.DualNewton(),
            co.solvers.EulerLagrangeFlow(),
        ],
        "both": [
            alg.PIPGD(0.3, 1, 2),
            alg.DynamicProxCMO(0.3),
            alg.ProxCMO(alg.MultiplierPlant(0.3), alg.StaticAlpha(), alg.PI(1, 2)),
        ],
    }


def controllers():
    unstable = ct.ss([[1.5, 1], [0, 1.2]], [[0], [1]], np.eye(2), 0, 0.1)
    built = {
        "plain": co.SparseMPC(CART, 1, 0.1, 5, l1=0.05, u_min=-1, u_max=1),
        "rate": co.SparseMPC(CART, 1, 0.1, 5, du_min=-0.2, du_max=0.2, R_du=0.1, l1_du=0.01),
        "state": co.SparseMPC(CART, 1, 0.1, 5, l1=0.05, x_min=[-np.inf, -0.3]),
        "soft": co.SparseMPC(CART, 1, 0.1, 5, y_max=0.5, u_min=-3, soft=10),
        "unstable": co.SparseMPC(unstable, 1, 0.1, 30, l1=0.05, u_min=-3, u_max=3),
    }
    for controller in built.values():
        controller([0.5, 0])
    return built


def results():
    lasso, mpc = problems()["lasso"], controllers()["plain"]
    certificate = co.certify(alg.GradientDescent(0.3), m=1, L=3)
    ring, chain = co.plants.diffusion(6), co.plants.mass_spring(2)
    u = np.sin(np.arange(12.0) ** 2)
    y = np.convolve(u, 0.5 ** np.arange(12))[:12]
    reports = []
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "cart.toml")).write_text(DESIGN)
        design = co.load_design(file)
    return [
        co.solve(lasso, callback=reports.append),
        reports[-1],
        co.solve(lasso).history,
        co.solve_path(lasso, [0.5, 1]),
        certificate,
        certificate.problems,
        certificate.worst_instance,
        certificate.frequency_test(),
        co.tune(alg.GradientDescent, m=1, L=3),
        co.rate_map(alg.GradientDescent, m=1, L=3, step=[0.2, 0.4]),
        co.certificates.small_steps(m=1, L=3, mu=2),
        co.simulate(alg.ProximalGradient(0.3), lasso, 3),
        co.identify_bounds(u, y, pole=0.5, order=2, noise_peak=2),
        mpc.solve(STATE),
        mpc.simulate(STATE, 3),
        mpc.sweep_l1(STATE, 3, [0.01, 0.1]),
        mpc.monte_carlo(STATE, 3, 2, x0_spread=0.1),
        mpc.select_actuators(STATE, 0.01),
        mpc.iosystem(),
        design,
        ring,
        ring.sparse_path([0.1]),
        co.structured_lqr(chain, 1, 1, np.tile(np.eye(2), 2)),
        co.Status.SOLVED,
        raised(lambda: co.L1(-1)),
        raised(lambda: co.SparseMPC(CART, 1, 1, 3, u_max=1, x_min=0).simulate([0.25, -0.8], 9)),
        co.CtrloptError("a cause"),
        co.SolverWarning("a cause"),
    ]


def build():
    parts = [alg.Gradient(), alg.Prox(0.3), alg.EnvelopeGradient(0.3), alg.PI(1, 2)]
    parts += [alg.StaticAlpha(), alg.DynamicAlpha(0, None, 1), alg.MultiplierPlant(0.3)]
    found = {type(thing).__name__: thing for thing in [*terms(), *parts, *results()]}
    found["Progress"] = found.pop("Snapshot", None) or found["Progress"]  # its released name
    found |= {f"{name} problem": problem for name, problem in problems().items()}
    found |= {f"{name} controller": mpc for name, mpc in controllers().items()}
    for problem, methods in algorithms().items():
        found |= {f"{type(method).__name__} on {problem}": method for method in methods}
    return found


def use(name, thing):
    """Put an object to work, and return what comes out."""
    if " on " in name:
        return co.solve(problems()[name.split()[-1]], thing).x
    if name.endswith("controller"):
        return [thing(STATE), thing.solve(STATE).inputs, thing.simulate(STATE, 3).states]
    if isinstance(thing, co.Regularizer):
        return [z := thing.prox(POINT, 0.7), thing.value(z)]
    if hasattr(thing, "hessian"):
        return [thing.value(POINT), thing.gradient(POINT)]
    if isinstance(thing, BaseException):
        return str(thing)
    uses = {
        "Problem": lambda: co.solve(thing).x,
        "Affine": lambda: [thing.value(POINT), thing.jacobian(POINT)],
        "Nonlinear": lambda: [thing.value(POINT), thing.jacobian(POINT)],
        "Result": lambda: co.solve(problems()["lasso"], x0=thing).x,
        "Certificate": lambda: [thing.verify(), thing.envelope(3)],
        "Tuned": lambda: thing.certificate.verify(),
        "SmallSteps": lambda: thing.rate(thing.bound / 2),
        "ParameterBounds": lambda: thing.model()(2.0).real,
        "Selection": lambda: thing.controller(STATE),
        "NonlinearIOSystem": lambda: [f(0, [0], STATE) for f in (thing.output, thing.dynamics)],
        "DesignFile": lambda: thing.controller()(STATE),
        "SpatiallyInvariant": lambda: thing.nearest_neighbours(1).cost,
        "FeedbackPath": lambda: [thing[0].matrix, thing[0].closed_loop().A],
        "FeedbackDesign": lambda: thing.closed_loop().A,
    }
    return uses.get(type(thing).__name__, lambda: None)()
