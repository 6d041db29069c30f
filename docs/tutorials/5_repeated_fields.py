"""
A covariance learned from repeated fields
=========================================

Is ozone on the shore of Lake Michigan tied to its surroundings in the same way as ozone inland?
One map cannot tell, but 89 days of maps can. The wavelet model learns a covariance that differs
from place to place.
"""

# %%
# The data are a table of days by stations, with gaps. We remove each station's own mean, and hold
# out every third day to judge the result.

import numpy as np
from matplotlib import pyplot

import bayesmr as bmr

table = bmr.datasets.ozone()
y = table.pivot(index="date", columns="station", values="ozone")
X = table.groupby("station")[["longitude", "latitude"]].first()
held = np.arange(len(y)) % 3 == 0
anomalies = y - y[~held].mean()
train, test = anomalies[~held], anomalies[held]

# %%
# Estimate it by EM
# -----------------
#
# EM, the expectation-maximisation algorithm, starts from a stationary covariance, which is the same
# everywhere, and moves step by step towards the covariance of the data. Too many steps would learn
# the noise, so cross-validation chooses their number.

wavelet = bmr.Wavelet(X, projection="auto")
start = bmr.fit(wavelet, X, train, trend="none", method="em", iterations=0)
em = bmr.fit(wavelet, X, train, trend="none", method="em")
print("EM steps:", em.details["iterations"])

maps = em.covariance_maps([[-87.7, 42.3], [-90.2, 38.7]], 60)
axes = pyplot.subplots(1, 2, figsize=(8, 3.6), layout="constrained")[1]
for origin, ax in enumerate(axes):
    bmr.plots.contours(maps, origin, ax=ax)

# %%
# The lines enclose the places whose ozone correlates at 0.5 and at 0.8 with that at the cross, and
# the shading shows where each line might lie. A stationary model would draw the same circles about
# both crosses.
#
# The threshold's posterior
# -------------------------
#
# The learned covariance has thousands of entries, and most of its departures from the stationary
# one are chance. A threshold drops the small ones. The Bayesian fit gives that threshold a
# posterior, and also learns how far to trust the result: ``blend`` is 0 for the stationary
# covariance and 1 for the learned one. "laplace" is the quick approximation to "bayes".

options = {"trend": "none", "method": "laplace", "noise": "by_location", "random_seed": 0}
posterior = bmr.fit(wavelet, X, train, **options)
print(posterior)
ax = bmr.plots.posterior(posterior, "threshold")

# %%
# The bars are the posterior and the line is the prior. If the two look alike, the days are too few
# to say anything about the threshold.
#
# Was it worth it?
# ----------------
#
# The held-out days decide. A higher log-density is better.

fits, count = {"stationary": start, "EM": em, "posterior": posterior}, test.count().sum()
scores = {name: fit.log_density(test).sum() / count for name, fit in fits.items()}
for name, score in scores.items():
    print(f"{name}: {score:.3f} for each value")
assert scores["posterior"] > scores["EM"] > scores["stationary"]

# %%
# If the learned covariance does not beat the stationary one on your data, you have too few
# replicates for it: use a lattice. Note too that these are gains *at the stations*. At new sites
# :doc:`the gain is much smaller </wavelet>`, so judge a map by ``fit.cross_validate("random")``,
# which holds out whole stations.
