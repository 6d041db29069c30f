"""
Soil: non-detects, and a cheap second metal
===========================================

Where is cadmium above its legal limit? The laboratory could not detect it in many of our samples,
and it is costly to measure. Zinc is cheap, and comes from the same source. The data here are
simulated, so we can compare each map with the truth.
"""

# %%
# The survey
# ----------
#
# There are 160 samples over 10 km by 10 km. All have zinc, but only the first 60 have cadmium.
# Below 0.5 mg/kg the laboratory writes ``<0.5``.

import numpy as np
import pandas as pd

import bayesmr as bmr

rng = np.random.default_rng(3)
soil = pd.DataFrame(rng.uniform(0, 10, (160, 2)), columns=["x", "y"]).round(2)


def pollution(table: pd.DataFrame) -> pd.Series:
    """On the log scale: a smelter, an old dump, and some variation in the rock."""
    x, y = table["x"], table["y"]
    smelter = 2.4 * np.exp(-((x - 3) ** 2 + (y - 6.5) ** 2) / 5)
    dump = 2.0 * np.exp(-((x - 8) ** 2 + (y - 2.5) ** 2) / 2)
    return smelter + dump + 0.4 * np.sin(x) * np.cos(y) - 1.1


cadmium = np.exp(pollution(soil) + rng.normal(0, 0.25, 160))
soil["zinc"] = np.exp(4.5 + 0.6 * pollution(soil) + rng.normal(0, 0.1, 160)).round()
soil["cadmium"] = cadmium.map(lambda value: "<0.5" if value < 0.5 else f"{value:.2f}")[:60]
print(soil.head())

# %%
# Cadmium alone
# -------------
#
# The column goes in as the laboratory wrote it. The model takes ``<0.5`` to mean some value below
# 0.5, so we neither drop those rows nor invent a number for them.

alone = bmr.Model("cadmium ~ field(x, y)", soil).fit(random_seed=0)
measured = soil.dropna()[["x", "y"]]
label = "chance of over 1 mg/kg"
ax = bmr.plots.surface(alone.surface(60, exceed=1.0), "exceedance", points=measured, label=label)

# %%
# The dots are the samples that have cadmium. With so few, the edges of the polluted areas are
# vague.
#
# Both metals together
# --------------------
#
# A list of formulas fits both columns at once. The model learns how closely their fields go
# together, and also their errors within one sample.

both = bmr.Model(["cadmium ~ field(x, y)", "zinc ~ field(x, y)"], soil).fit(random_seed=0)
print(both.summary().filter(like="correlation", axis=0).iloc[:, :4].round(2))

# %%
# The fields' correlation is close to 1, so zinc tells much about cadmium. The interval of the
# errors' correlation includes zero, which is how we simulated them. ``both["cadmium"]`` is the
# fit of that one metal, and has all the usual methods.

helped = both["cadmium"]
places = soil[["x", "y"]]
ax = bmr.plots.surface(helped.surface(60, exceed=1.0), "exceedance", points=places, label=label)

# %%
# Is that map better? We compare each fit's median with the true one, on a grid. The error is in
# mg/kg.

grid = pd.DataFrame(np.array([*np.ndindex(25, 25)]) * 0.4 + 0.2, columns=["x", "y"])
truth = np.exp(pollution(grid))
errors = {
    name: abs(fit.predictive(grid).quantile(0.5).values - truth.to_numpy()).mean()
    for name, fit in {"alone": alone, "with zinc": helped}.items()
}
print(pd.Series(errors).round(3))
assert errors["with zinc"] < errors["alone"]

# %%
# What to do next
# ---------------
#
# Two questions usually follow. Which area can we be confident is above the limit at every point?
# And where would five more samples of cadmium do most to settle the rest?

surely = helped.excursion(grid, 1.0, probability=0.9, random_seed=0)
print(
    f"Surely above: {float(surely.mean()):.0%} of the land. Truly above: {(truth > 1).mean():.0%}."
)
print(helped.suggest_samples(grid, 5, goal=1.0)[["x", "y", "share_left"]].round(2))

# %%
# The suggested places lie along the doubtful edges of the polluted areas. ``share_left`` is how
# much of the doubt would remain. :doc:`/outcomes` and :doc:`/decisions` have the details.
