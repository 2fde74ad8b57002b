"""The MPC problem as a QP, set up once in DAQP, PIQP and OSQP. Each step only updates vectors.

The ℓ1 cost needs u = u⁺ − u⁻ with both parts non-negative. R's diagonal goes on each part with no
cross term: that changes nothing at the optimum, where one part is zero, and keeps the Hessian
definite. It asks for a diagonal R and input bounds that contain zero. With no ℓ1 cost nothing is split.
"""

import daqp
import numpy as np
import osqp
import piqp
import scipy.linalg
import scipy.sparse as sparse


class SplitProblem:
    """A design's data, with z_k = (u⁺_k, u⁻_k), or u_k if `l1` is zero, as each stage's variables."""

    def __init__(self, plant, options, x_ref):
        self.A, B = plant.A, plant.B
        self.nx, self.nu = nx, nu = B.shape
        self.N, self.x_ref = options["horizon"], np.zeros(nx) if x_ref is None else x_ref

        def matrix(name, size):
            W = np.asarray(options[name], dtype=float)
            return W if W.ndim == 2 else W * np.eye(size)

        def bounds(name, size):
            sides = ((f"{name}_min", -np.inf), (f"{name}_max", np.inf))
            return [
                np.broadcast_to(options.get(key, none), size).astype(float) for key, none in sides
            ]

        self.Q, R = matrix("Q", nx), matrix("R", nu)
        has_Qf = options.get("Qf") is not None
        self.Qf = (
            matrix("Qf", nx) if has_Qf else scipy.linalg.solve_discrete_are(self.A, B, self.Q, R)
        )
        u_min, u_max = bounds("u", nu)
        self.split = bool(np.any(options["l1"]))
        if self.split:
            self.net, self.R = np.hstack([np.eye(nu), -np.eye(nu)]), np.diag(np.tile(np.diag(R), 2))
            self.slope = np.tile(np.broadcast_to(options["l1"], nu), 2).astype(float)
            self.z_min, self.z_max = np.zeros(2 * nu), np.concatenate([u_max, -u_min])
        else:
            self.net, self.R, self.slope = np.eye(nu), R, np.zeros(nu)
            self.z_min, self.z_max = u_min, u_max
        self.B, self.nz = B @ self.net, len(self.slope)
        self.x_min, self.x_max = bounds("x", nx)
        y_min, y_max = bounds("y", len(plant.C))
        bounded = np.isfinite(y_min) | np.isfinite(y_max)
        self.C, self.y_min, self.y_max = plant.C[bounded], y_min[bounded], y_max[bounded]
        self.du_min, self.du_max = bounds("du", nu)
        self.moves = nu if "du_max" in options else 0
        if not self.moves:
            self.du_min = self.du_max = np.zeros(0)

    def stagewise(self):
        """Return P, q, the dynamics, the other rows with their bounds, and the variables' bounds.

        The variables are z_0, x_1, z_1, …, x_N.
        """
        N, nx, nz = self.N, self.nx, self.nz
        weights = [self.Q] * (N - 1) + [self.Qf]
        P = 2 * sparse.block_diag([sparse.csc_matrix(M) for Q in weights for M in (self.R, Q)])
        q = np.concatenate([v for Q in weights for v in (self.slope, -2 * Q @ self.x_ref)])

        def chain(now, before):
            M = sparse.csc_matrix(
                sparse.kron(sparse.eye(N), now) + sparse.kron(sparse.eye(N, k=-1), before)
            )
            M.eliminate_zeros()
            return M

        dynamics = chain(np.hstack([-self.B, np.eye(nx)]), np.hstack([np.zeros((nx, nz)), -self.A]))
        net = self.net[: self.moves]
        rows = chain(
            scipy.linalg.block_diag(net, self.C), scipy.linalg.block_diag(-net, 0 * self.C)
        )
        row_bounds = (
            np.tile(np.r_[self.du_min, self.y_min], N),
            np.tile(np.r_[self.du_max, self.y_max], N),
        )
        bounds = (
            np.tile(np.r_[self.z_min, self.x_min], N),
            np.tile(np.r_[self.z_max, self.x_max], N),
        )
        return sparse.csc_matrix(sparse.triu(P)), q, dynamics, rows, row_bounds, bounds


class DAQP:
    """Condensed, through `daqp.Model`, which keeps its working set from step to step."""

    def __init__(self, problem):
        N, nx, self.nu = problem.N, problem.nx, problem.nu
        nz, self.moves, self.split = problem.nz, problem.moves, problem.split
        free, forced = np.zeros((N, nx, nx)), np.zeros((N, nx, N * nz))
        for k in range(N):
            free[k] = problem.A @ free[k - 1] if k else problem.A
            if k:
                forced[k] = problem.A @ forced[k - 1]
            forced[k, :, k * nz : (k + 1) * nz] = problem.B
        weighted = (
            (2 * np.array([problem.Q] * (N - 1) + [problem.Qf]) @ forced).reshape(N * nx, -1).T
        )
        H = weighted @ forced.reshape(N * nx, -1) + 2 * np.kron(np.eye(N), problem.R)
        self.gain = weighted @ free.reshape(N * nx, nx)
        self.offset = np.tile(problem.slope, N) - weighted @ np.tile(problem.x_ref, N)

        bounded = np.isfinite(problem.x_min) | np.isfinite(problem.x_max)
        C = np.vstack([np.eye(nx)[bounded], problem.C])
        moves = np.kron(np.eye(N) - np.eye(N, k=-1), problem.net[: self.moves])
        rows = np.vstack([moves, (C @ forced).reshape(-1, N * nz)])
        self.drift = (C @ free).reshape(-1, nx)
        self.bounds = np.array(
            [
                np.r_[np.tile(z, N), np.tile(du, N), np.tile(np.r_[x[bounded], y], N)]
                for z, du, x, y in (
                    (problem.z_max, problem.du_max, problem.x_max, problem.y_max),
                    (problem.z_min, problem.du_min, problem.x_min, problem.y_min),
                )
            ]
        ).clip(-1e30, 1e30)
        self.current = self.bounds.copy()
        self.upper, self.lower = self.current
        self.first_move, self.outputs = (
            slice(N * nz, N * nz + self.moves),
            slice(N * nz + len(moves), None),
        )
        self.model = daqp.Model()
        self.model.settings = {"iter_limit": 100_000}
        self.model.setup((H + H.T) / 2, self.offset, rows, self.upper, self.lower)

    def __call__(self, x, u_prev):
        if self.moves:
            self.current[:, self.first_move] = self.bounds[:, self.first_move] + u_prev
        if len(self.drift):
            np.subtract(
                self.bounds[:, self.outputs], self.drift.dot(x), out=self.current[:, self.outputs]
            )
        if self.moves or len(self.drift):
            self.model.update(
                f=self.gain.dot(x) + self.offset, bupper=self.upper, blower=self.lower
            )
        else:
            self.model.update(f=self.gain.dot(x) + self.offset)
        z, _, self.flag, self.info = self.model.solve()
        return z[: self.nu] - z[self.nu : 2 * self.nu] if self.split else z[: self.nu].copy()


class PIQP:
    """Sparse, with the multistage factorization."""

    def __init__(self, problem):
        self.problem = problem
        P, q, dynamics, rows, (self.lower, self.upper), bounds = problem.stagewise()
        self.b = np.zeros(dynamics.shape[0])
        self.solver = piqp.SparseSolver()
        self.solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
        inequalities = (rows, self.lower, self.upper) if rows.shape[0] else (None, None, None)
        self.solver.setup(P, q, dynamics, self.b, *inequalities, *bounds)

    def __call__(self, x, u_prev):
        problem, nu = self.problem, self.problem.nu
        self.b[: problem.nx] = problem.A.dot(x)
        if problem.moves:
            self.lower[:nu], self.upper[:nu] = problem.du_min + u_prev, problem.du_max + u_prev
            self.solver.update(b=self.b, h_l=self.lower, h_u=self.upper)
        else:
            self.solver.update(b=self.b)
        self.solver.solve()
        z = self.solver.result.x
        return z[:nu] - z[nu : 2 * nu] if problem.split else z[:nu].copy()


class OSQP:
    """Sparse and warm-started, at tolerance 1e-6."""

    def __init__(self, problem):
        self.problem = problem
        P, q, dynamics, rows, row_bounds, bounds = problem.stagewise()
        bounded = np.isfinite(bounds[0]) | np.isfinite(bounds[1])
        A = sparse.vstack([dynamics, rows, sparse.eye(len(q), format="csr")[bounded]], format="csc")
        zeros = np.zeros(dynamics.shape[0])
        self.lower, self.upper = (np.r_[zeros, row_bounds[i], bounds[i][bounded]] for i in (0, 1))
        self.first_move = slice(len(zeros), len(zeros) + problem.moves)
        self.solver = osqp.OSQP()
        settings = {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 100_000, "verbose": False}
        self.solver.setup(P, q, A, self.lower, self.upper, **settings)

    def __call__(self, x, u_prev):
        problem, nu = self.problem, self.problem.nu
        self.lower[: problem.nx] = self.upper[: problem.nx] = problem.A.dot(x)
        if problem.moves:
            self.lower[self.first_move] = problem.du_min + u_prev
            self.upper[self.first_move] = problem.du_max + u_prev
        self.solver.update(l=self.lower, u=self.upper)
        z = self.solver.solve(raise_error=False).x
        return z[:nu] - z[nu : 2 * nu] if problem.split else z[:nu].copy()
