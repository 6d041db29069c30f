"""
A first map
===========

How much summer rain falls between the gauges, and how sure can we be? This tutorial goes from a
table to a map, checks the map, and writes a report.
"""

# %%
# The table has one row for each gauge. We take the western half of the network, where mountains
# make the question hard.

import bayesmr as bmr

rain = bmr.datasets.rainfall().query("longitude < -100 and latitude < 49")
rain = rain.assign(mm=rain["precip"] / 10)
print(rain[["longitude", "latitude", "elevation", "mm"]].head())

# %%
# Fit a model
# -----------
#
# A formula names the measurements on its left, and what explains them on its right. ``field``
# stands for whatever varies from place to place and is not in the table.

fit = bmr.Model("mm ~ elevation + field(longitude, latitude)", rain).fit(random_seed=0)
print(fit)
assert fit.summary().loc["beta[elevation]", "lower"] > 0

# %%
# Each row has an estimate and a 95% interval, from ``lower`` to ``upper``. The most useful are:
#
# - ``beta[elevation]`` is the extra rain for each metre of height, at a place with typical
#   rainfall. Because of the transform, the effect is larger in wet places and smaller in dry ones.
#   Its interval is well above zero.
# - ``range`` is how far the field's correlation reaches, in kilometres, and ``ratio`` and ``angle``
#   say how much further it reaches in one direction.
# - ``sigma`` and ``noise`` are the standard deviations of the field and of a single gauge's error,
#   again at a typical rainfall.
# - ``power`` is the transform that makes the values most nearly normal, where 1 is none and 0 is
#   the logarithm. You need not undo it, because every prediction is in millimetres.
#
# Predict
# -------
#
# New places need the same columns. ``sd`` is the uncertainty of the true rainfall there, and
# ``sd_obs`` that of a new gauge's record, which is larger.

cities = {"longitude": [-105.0, -111.9], "latitude": [39.7, 40.8], "elevation": [1609, 1288]}
print(fit.predict(cities).to_pandas().round(1))

# %%
# The whole distribution answers other questions, such as the chance of more than 100 mm.

chance = fit.predictive(cities).exceedance(100).values
print(f"Denver {chance[0]:.0%}, Salt Lake City {chance[1]:.0%}")
assert chance[0] > 0.9 > chance[1]

# %%
# Draw the map
# ------------
#
# A map needs the elevation of every cell. We have none here, so the map is for one typical height.
# :doc:`/gis` shows how to take a covariate from a raster or a grid.

surface = fit.surface(80, exceed=100)
gauges = rain[["longitude", "latitude"]]
ax = bmr.plots.surface(surface, points=gauges, values=rain["mm"], label="summer rain (mm)")

# %%
# The dots are the gauges, on the same colour scale. Where a dot differs from the map around it, the
# gauge usually stands higher or lower than the one elevation that the map assumes. The next map is
# the chance of over 100 mm.

ax = bmr.plots.surface(surface, "exceedance", points=gauges, label="probability")

# %%
# Check it
# --------
#
# Leave-one-out predicts each gauge from all the others. About 95% of them should then lie inside
# their 95% intervals, and the histogram below should be flat. It shows each gauge's ``pit``, which
# is the predicted probability of a value below the one measured.

inside = abs(fit.leave_one_out()["pit"] - 0.5) < 0.475
print(f"{float(inside.mean()):.1%} are inside their 95% intervals")
assert 0.92 < inside.mean() < 0.98
ax = bmr.plots.calibration(fit)

# %%
# Tall ends would mean that the intervals are too narrow. Then look first for wrong values, which
# the report names. If they are real, give ``family="student_t"``. A hump in the middle would mean
# that most intervals are too wide, often because some instruments are far noisier than the rest;
# give those lower ``weights``.
#
# Write the report
# ----------------
#
# The report is one file to send to a colleague. It opens with four verdicts, and says what to do
# about any that is "No".
#
# .. code-block:: python
#
#    fit.report("rain.html", surface=surface)
#    fit.save("rain.nc")  # for bmr.load
#
# :doc:`The command line </command-line>` does all this from a file, in one line.
