# %% [markdown]
# # Can feedback keep a LASSO sparse and remove its bias?
#
# The ℓ1 weight shrinks the solution. Constraining the gradient of the fit to zero undoes that, while
# the weight keeps ‖x‖₁ from overshooting. Here 20 of 100 entries are nonzero, with 110 measurements.

# %%
import matplotlib.pyplot as plt
import numpy as np

import ctrlopt as co
from ctrlopt import algorithms as alg

rng = np.random.default_rng(0)
A, truth = rng.normal(size=(110, 100)) / np.sqrt(110), np.zeros(100)
truth[rng.choice(100, 20, replace=False)] = rng.uniform(0.5, 1, 20) * rng.choice([-1, 1], 20)
fit = co.LeastSquares(A, A @ truth)
problem = co.Problem(fit, co.L1(1), h=co.Affine(A.T @ A, A.T @ A @ truth))

result = co.solve(problem, "prox-cmo", tol=1e-11)
print(result, f"residual {np.linalg.norm(A @ (result.x - truth)):.0e}", sep="\n")

# %% [markdown]
# ## Three flows
# The gains are those of Cerone et al., "Feedback control of Lagrange multipliers for nonsmooth
# constrained optimization", and are consistent: k2 = k1 − k3. Gradient descent reaches
# the same point, but through dense iterates and at the pace of the least singular value.

# %%
runs = {
    "dynamic Prox-CMO": (alg.DynamicProxCMO(0.5, -10, -1, -9, kp=1, ki=0.8), problem),
    "PI-PGD": (alg.PIPGD(1 / fit.L, kp=20, ki=20), problem),
    "gradient descent": (alg.ProximalGradientFlow(1 / fit.L), co.Problem(fit)),
}
time = np.r_[0, np.geomspace(0.01, 1e4, 300)]
figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
for label, (flow, posed) in runs.items():
    x = co.simulate(flow, posed, time).outputs[:, 1:]
    axes[0].loglog(time[1:], np.linalg.norm(A @ (x - truth[:, None]), axis=0) + 1e-16, label=label)
    axes[1].semilogx(time[1:], np.abs(x).sum(axis=0))
    axes[2].semilogx(time[1:], ((np.abs(x) > 1e-4) != (truth[:, None] != 0)).sum(axis=0))
for ax, label in zip(axes, ["‖Ax − b‖", "‖x‖₁", "support errors, at the level 1e-4"], strict=True):
    ax.set(xlabel="t", ylabel=label)
axes[0].legend()
plt.show()
