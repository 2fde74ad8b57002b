# %% [markdown]
# # Which models can explain my data?
#
# If all that is known of the noise is a bound on its peak and one on its energy, the data allow a set
# of models. Each Laguerre coefficient's least and greatest value over that set is a convex problem.

# %%
import control as ct
import matplotlib.pyplot as plt
import numpy as np

import ctrlopt as co

rng, system = np.random.default_rng(0), ct.zpk([], [0.56, 0.78], 1, dt=1)
u, noise = rng.uniform(-1, 1, 50), 0.25 * rng.normal(size=50)
y = ct.forced_response(system, inputs=u).outputs + noise

# The bounds must also cover what five filters cannot model.
limits = {"noise_peak": 1.5 * np.abs(noise).max(), "noise_norm": 1.7 * np.linalg.norm(noise)}
bounds = co.identify_bounds(u, y, pole=0.75, order=5, **limits, method="prox-cmo")
print(bounds)

# %% [markdown]
# The middle of the bounds is the nominal model. Try it on fresh data.

# %%
fresh = rng.uniform(-1, 1, 1000)
truth = ct.forced_response(system, inputs=fresh).outputs
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
bounds.plot(left).set_title("What the data allow")
right.plot(truth[:100], label="system")
right.plot(ct.forced_response(bounds.model(), inputs=fresh[:100]).outputs, "--", label="model")
right.set(xlabel="sample", ylabel="output", title=f"Fit {bounds.fit(fresh, truth):.1f} %")
right.legend()
plt.show()
