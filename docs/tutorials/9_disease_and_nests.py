"""
Disease in districts, and a pattern of nests
============================================

Not all spatial data are measurements at points. Cases of a disease are counted by district, and
for nests the places themselves are the data. Both data sets here are simulated.
"""

# %%
# Cases by district
# -----------------
#
# Our country has 144 square districts. ``expected`` is the number of cases that each would have at
# the national rate. The true risk rises with deprivation, and is also high in the north-east.

import numpy as np
import pandas as pd
from matplotlib import pyplot

import bayesmr as bmr

rng = np.random.default_rng(0)
column, row = np.array([*np.ndindex(12, 12)]).T
districts = pd.DataFrame({"id": range(144), "expected": rng.gamma(2, 4, 144) + 1})
districts["deprivation"] = rng.normal(size=144)
cluster = np.exp(-((column - 8) ** 2 + (row - 8) ** 2) / 12)
true_risk = np.exp(0.15 * districts["deprivation"] + 0.9 * cluster - 0.25)
districts["cases"] = rng.poisson(districts["expected"] * true_risk)

# %%
# The model needs to know which districts are neighbours. Here that is a table of pairs. If your
# table is a GeoDataFrame of polygons, leave ``adjacency`` out.

steps = abs(column - column[:, None]) + abs(row - row[:, None])
edges = pd.DataFrame(np.argwhere(steps == 1), columns=["id", "neighbour"])

formula = "cases ~ deprivation + offset(log(expected)) + bym2(id)"
fit = bmr.Model(formula, districts, family="poisson", adjacency=edges).fit(random_seed=0)
print(fit.summary().iloc[:, :4].round(2))

# %%
# ``beta[deprivation]`` is the change in the log of the risk for one unit of deprivation; the truth
# is 0.15. ``bym2_id_sigma`` is how much the districts differ beyond that, and ``bym2_id_phi`` is
# the share of this variance that neighbours have in common.
#
# A district's risk is its prediction for one expected case.

per_case = districts.assign(expected=1.0)
risk, crude = fit.predict(per_case)["mean"].values, districts["cases"] / districts["expected"]
high = fit.predictive(per_case).exceedance(1.0).values

figure, axes = pyplot.subplots(1, 3, figsize=(9, 4), layout="compressed")
maps = {"cases over expected": crude, "estimated risk": risk, "chance that it is over 1": high}
for ax, (title, values), top in zip(axes, maps.items(), [2, 2, 1], strict=True):
    image = ax.imshow(np.reshape(values, (12, 12)).T, "RdBu_r", origin="lower", vmin=0, vmax=top)
    ax.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, location="bottom")
assert abs(risk - true_risk).mean() < 0.6 * abs(crude - true_risk).mean()

# %%
# The crude ratios on the left are mostly chance, because small districts have few cases. The model
# pulls each towards its neighbours, and the cluster stands out. ``fit.report`` draws such maps on
# your own polygons.
#
# A pattern of nests
# ------------------
#
# Now each row is a nest. We also need the area that was searched, since finding no nest in a place
# is information too. It is a grid of cells of 250 m, with the covariates.

cells = pd.DataFrame(np.array([*np.ndindex(40, 40)]) / 4 + 0.125, columns=["x", "y"])
cells = cells[np.hypot(cells["x"] - 5, cells["y"] - 5) < 5]  # a round reserve, in km
cells["height"] = 1 + 0.4 * np.sin(cells["x"] / 1.2) + cells["y"] / 20  # also in km
colony = np.exp(-((cells["x"] - 6.5) ** 2 + (cells["y"] - 3.5) ** 2) / 2)
per_km2 = np.exp(2 * cells["height"] + 3 * colony - 2)
nests = cells.loc[cells.index.repeat(rng.poisson(per_km2 / 16)), ["x", "y"]]
nests += rng.uniform(-0.125, 0.125, nests.shape)

fit = bmr.Model("~ height + field(x, y)", nests, family="points", cells=cells).fit(random_seed=0)
print(fit.summary().loc[["beta[height]"]].iloc[:, :4].round(2))
ax = bmr.plots.surface(fit.surface(cells), label="nests per km²")
dots = ax.plot(nests["x"], nests["y"], "w.", markersize=2)

# %%
# The true effect of height is 2. The field has found the colony in the south-east, which no
# covariate explains. ``total`` gives the expected number of nests in any part of the reserve.

print(fit.total(cells.assign(north=cells["y"] > 5), by="north", random_seed=0).round(0))
print(
    "Found:", (nests["y"] <= 5).sum(), "in the south, and", (nests["y"] > 5).sum(), "in the north"
)

# %%
# :doc:`/areas` has the definitions, and the other ways to give neighbours and cells.
