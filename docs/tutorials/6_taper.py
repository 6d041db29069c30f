"""
Uneven networks and the warped taper
====================================

How can one model serve both crowded towns and empty country? A taper makes kriging fast by setting
the covariance to zero beyond some distance. But any one distance is too long in a town, where it
is slow, and too short in the country, where it finds no neighbour.
"""

# %%
# We simulate a field at locations that crowd into one corner.

import warnings

import numpy as np
from matplotlib import pyplot
from scipy.spatial.distance import cdist

import bayesmr as bmr

rng = np.random.default_rng(0)
X, new = rng.random((1200, 2)) ** 3, rng.uniform(0.02, 0.95, (300, 2))
both = np.vstack([X, new])
field = np.linalg.cholesky(bmr.matern(cdist(both, both), ls=0.3)) @ rng.normal(size=1500)
y, truth = field[:1200] + 0.1 * rng.normal(size=1200), field[1200:]

# %%
# Warp the plane
# --------------
#
# The warp stretches the crowded places and shrinks the empty ones, until the locations are about
# even. The taper then works in the warped plane. Both tapers here give a typical location 40
# neighbours.

tapers = {"plain": bmr.Taper(X, 40), "warped": bmr.Taper(X, 40, warp=True)}
axes = pyplot.subplots(1, 2, figsize=(8, 4), layout="constrained")[1]
for ax, (name, taper) in zip(axes, tapers.items(), strict=True):
    bmr.plots.neighborhoods(taper, [[0.05, 0.05], [0.1, 0.6], [0.7, 0.7]], ax=ax).set_title(name)

# %%
# The warped taper reaches far where stations are few. So it gives every location a similar number
# of neighbours, and that number determines the computing time.

ax = bmr.plots.neighbor_counts(tapers["warped"])

# %%
# Does it predict better?
# -----------------------

errors = {}
for name, taper in tapers.items():
    with warnings.catch_warnings(action="ignore", category=bmr.ExtrapolationWarning):
        fit = bmr.fit(taper, X, y, trend="constant", method="ml")
        errors[name] = np.sqrt(np.mean((fit.predict(new)["mean"].values - truth) ** 2))
    print(f"{name}: error {errors[name]:.2f}, length scale {fit.params['ls']:.2f}")
assert errors["warped"] < errors["plain"]

# %%
# The warped taper has the smaller error, although it is the cheaper. We silenced a warning from the
# plain one, that some new points have no neighbour at all.
#
# The true length scale is 0.3. When ``ls`` comes out much larger than that of your variogram, the
# taper is setting the range and the estimate means little. Then give more neighbours, or estimate
# the untapered covariance with ``two_taper=True``. :doc:`/taper` has the details.
