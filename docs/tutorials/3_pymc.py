"""
Your own PyMC model
===================

Does summer rain keep rising with height, or does it level off? A curve that saturates is not linear
in its parameters, so no formula can fit it. In PyMC we can write any mean and any priors, and let
bayesmr supply the spatial field.
"""

# %%
# The field is integrated out, so the sampler sees only the few parameters that we name.

import arviz as az
import numpy as np
import pymc as pm
from matplotlib import pyplot

import bayesmr as bmr

rain = bmr.datasets.rainfall().query("-115 < longitude < -100 and latitude < 49")
X, y = rain[["longitude", "latitude"]], np.log(rain["precip"])
km = rain["elevation"].to_numpy() / 1000

with pm.Model() as model:
    slope = pm.Normal("slope", 0, 1)  # of the log rainfall at sea level, for each km
    half = pm.LogNormal("half", np.log(2), 0.7)  # the height at which half of the rise is reached
    field = bmr.Field("field", X, stationary=True, nu=1.0)  # its sigma and range get default priors
    field.marginal_likelihood(
        "rain",
        y,
        mu=slope * km / (1 + km / half),
        design=np.ones(len(rain)),  # an intercept, which is integrated out too
        beta_sd=10.0,
    )
    idata = bmr.sample(random_seed=0)

summary = az.summary(idata)
print(summary[["mean", "sd", "ess_bulk", "r_hat"]])
assert float(summary["r_hat"].astype(float).max()) <= 1.01

# %%
# Check the sampler first. ``r_hat`` compares the chains, and should be at most 1.01. ``ess_bulk``
# is the number of independent draws that they are worth, and should be at least 400. If either
# fails you get a warning: ask for more draws, or tighten the prior of a parameter that the data say
# little about.
#
# Read the answer
# ---------------
#
# Each grey line is the curve of one posterior draw.

draws, heights = az.extract(idata).isel(sample=slice(None, None, 40)), np.linspace(0.5, 3, 50)
curves = draws["slope"].values * heights[:, None] / (1 + heights[:, None] / draws["half"].values)
ax = pyplot.subplots(layout="constrained")[1]
ax.plot(heights, np.exp(curves - curves[0]), color="grey", alpha=0.4)
_ = ax.set(xlabel="elevation (km)", ylabel="rain, relative to 500 m")
assert (curves[-1] > curves[0]).all()

# %%
# Rain rises with height in every draw, to about twice as much at 3 km. The curves are close to
# straight, so within the gauges' heights there is little sign of levelling off. That is why
# ``half`` comes out larger than its prior suggested.
#
# Compare and predict
# -------------------
#
# Use ``bmr.compute_log_likelihood`` and not PyMC's own, which would treat the whole field as one
# observation. A Pareto k above 0.7 marks a gauge that has so much influence that leaving it out
# cannot be approximated; check its value.

with model:
    thinned = bmr.compute_log_likelihood(idata.sel(draw=slice(None, None, 4)))
print(az.loo(thinned))

# %%
# ``conditional`` gives the field at new places, and we add the mean there. With ``pred_noise`` the
# result is a new measurement. Any expression may be built on it.

with model:
    mean = model["rain_beta"][0] + slope * 3 / (1 + 3 / half)
    log_top = field.conditional("log_top", X[:1], mu=mean, pred_noise=True)
    pm.Deterministic("top", pm.math.exp(log_top))
    drawn = pm.sample_posterior_predictive(thinned, var_names=["top"], random_seed=0)
print(drawn["posterior_predictive"]["top"].quantile([0.025, 0.5, 0.975]).to_pandas().round(0))

# %%
# These are tenths of a millimetre, on a 3 km summit at the first gauge. :doc:`/pymc` has sums of
# fields, other likelihoods, and the lattice, wavelet and taper.
