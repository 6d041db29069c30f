"""
Is my field stationary, isotropic, separable?
=============================================

A *stationary* field is equally rough everywhere, and an *isotropic* one in every direction. A
*separable* field in space and time has the same spatial pattern in its slow changes as in its quick
ones. Simple models assume all three, and these tests say whether the data contradict them.
"""

# %%
# The tests need an even grid, such as an image or a model's output. We simulate three fields, so
# that we know the right answers.

import numpy as np
from matplotlib import pyplot

import bayesmr as bmr
from bayesmr import spacetime, spectral

model = spectral.Matern(sigma=1, ls=4, nu=1)
fields = {
    "plain": model.simulate((60, 60), random_seed=0),
    "rougher to the east": model.simulate((60, 60), random_seed=1)
    * np.linspace(0.6, 1.8, 60)[:, None],
    "stretched north": model.simulate((120, 60), random_seed=2)[::2],
}
axes = pyplot.subplots(1, 3, figsize=(8, 3), layout="constrained")[1]
for ax, (name, field) in zip(axes, fields.items(), strict=True):
    ax.imshow(field.T, origin="lower", vmin=-3, vmax=3)
    ax.set(title=name, xticks=[], yticks=[])

# %%
# Stationary and isotropic?
# -------------------------
#
# Each test compares the field with 199 simulations, so the smallest p-value is 0.005. One below
# 0.05 speaks against the assumption.

tests = {}
for name, field in fields.items():
    tests[name] = [
        test(field, random_seed=0) for test in (spectral.stationarity_test, spectral.isotropy_test)
    ]
    print(
        f"{name}: stationary p = {tests[name][0].pvalue:.3f}, isotropic p = "
        f"{tests[name][1].pvalue:.3f}"
    )
assert tests["rougher to the east"][0].pvalue < 0.05 < tests["plain"][0].pvalue
assert tests["stretched north"][1].pvalue < 0.05 < tests["plain"][1].pvalue

# %%
# Each test detects the departure that it was designed for. When stationarity is rejected, the
# result also shows where the field differs, and says what to try.

print(tests["rougher to the east"][0])
ax = tests["rougher to the east"][0].plot()

# %%
# Skewed values are rougher where they are high, and fail the test for that reason alone, so take
# their logarithm or root first. If either test still rejects, use ``bmr.Model``, whose default
# field learns both anisotropy and a variance that changes across the map.
#
# Separable?
# ----------
#
# This test takes a grid in time, or series at scattered stations with gaps, as here.

table = bmr.datasets.ozone()
y = table.pivot(index="date", columns="station", values="ozone").asfreq("D")
X = table.groupby("station")[["longitude", "latitude"]].first()
enough = y.count() > 70
test = spacetime.separability_test(y.loc[:, enough], X=X[enough], random_seed=0)
print(test)
assert test.pvalue < 0.05

# %%
# The test rejects separability: the correlation between neighbours is not the same for slow changes
# as for quick ones. One ``field(..., time=)`` is separable, but a sum of fields is not. So add a
# field without ``time=``, or a second field in time with ``dynamics="iid"``.
#
# A test that does not reject is no proof, since a short record shows only large departures.
# ``bayesmr diagnose`` runs whichever of these tests suit a file, and draws its variograms.
