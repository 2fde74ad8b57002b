# %% [markdown]
# # How much does acceleration gain on the dual?
#
# Both examples follow Fazlyab, Koppel, Preciado and Ribeiro, "A variational approach to dual methods
# for constrained convex optimization". The first minimises ½x'Px + 0.01·exp(1'x) subject to Ax = b.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np

import ctrlopt as co
from ctrlopt import solvers

rng, n, m = np.random.default_rng(0), 30, 15
root, A = rng.normal(size=(n, n)), rng.normal(size=(m, n))
P, b = root @ root.T + np.eye(n), A @ rng.normal(size=n)
f = co.Smooth(
    lambda x: x @ P @ x / 2 + 0.01 * np.exp(x.sum()),
    lambda x: P @ x + 0.01 * np.exp(x.sum()),
    lambda x: P + 0.01 * np.exp(x.sum()),
    size=n,
)
problem = co.Problem(f, h=co.Affine(A, b))
best = co.solve(problem, tol=1e-12)

# %% [markdown]
# ## Continuous time
# Along the Euler–Lagrange flow x minimises the Lagrangian, so the Lagrangian is the dual function. Its
# gap stays under a multiple of e^(−β). A faster scaling is only a faster clock: the flow oscillates
# more quickly, and the integrator pays for it.

# %%
figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
time = np.linspace(0, 10, 401)
flows = {f"e^β = t^{p}": (solvers.EulerLagrangeFlow(order=p), time**p) for p in (2, 3, 4)}
flows["e^β = e^t"] = solvers.EulerLagrangeFlow("exponential", order=1), np.exp(time)
for label, (flow, weight) in flows.items():
    response = co.simulate(flow, problem, time)
    x, multiplier = response.outputs, response.states[n : n + m]
    miss = A @ x - b[:, np.newaxis]
    gap = best.objective - np.array([f.value(v) for v in x.T]) - (multiplier * miss).sum(axis=0)
    energy = best.multiplier @ best.multiplier / 2 + weight[0] * gap[0]
    (line,) = axes[0, 0].semilogy(time, gap, label=label)
    axes[0, 0].semilogy(time[20:], energy / weight[20:], ":", color=line.get_color())
    axes[0, 1].semilogy(time, np.linalg.norm(miss, axis=0))
axes[0, 0].set(xlabel="t", ylabel="dual gap", title="The flow, under its bounds (dotted)")
axes[0, 1].set(xlabel="t", ylabel="‖Ax − b‖", title="Its infeasibility")
axes[0, 0].legend()

# %% [markdown]
# ## Discrete time
# With a small fixed penalty, acceleration saves most of the iterations, and restarts save more. An
# accelerated iteration takes two minimisations.


# %%
def compare(problem, penalty, ax, **others):
    methods = {
        "multipliers": solvers.Multipliers(penalty),
        "accelerated": solvers.AcceleratedMultipliers(penalty, restart=False),
        "accelerated, with restarts": solvers.AcceleratedMultipliers(penalty),
        "automatic penalty": "accelerated-multipliers",
        **others,
    }
    with warnings.catch_warnings(action="ignore"):
        results = {name: co.solve(problem, how, max_iter=250) for name, how in methods.items()}
    co.plot_convergence(results, ax)


compare(problem, 0.1, axes[1, 0], **{"cubic Newton": "dual-newton"})
axes[1, 0].set_title("The same problem, penalty 0.1")

# %% [markdown]
# The second example is MPC with its states as variables: the dynamics are Ax = b, and the bounds are g.

# %%
plant, horizon = co.plants.mass_spring(2, dt=0.5), 10
steps, nx = np.eye(horizon), plant.nstates
dynamics = np.c_[
    np.kron(steps, plant.B), np.kron(np.eye(horizon, k=-1), plant.A) - np.eye(horizon * nx)
]
start = np.r_[-plant.A @ np.ones(nx), np.zeros(nx * (horizon - 1))]
bound = np.repeat([0.5, 3.0], [horizon * plant.ninputs, horizon * nx])
cost = co.Quadratic(np.eye(len(bound)), np.zeros(len(bound)))
compare(co.Problem(cost, co.Box(-bound, bound), h=co.Affine(dynamics, start)), 1.0, axes[1, 1])
axes[1, 1].set_title("MPC, penalty 1")
plt.show()
