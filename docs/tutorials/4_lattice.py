"""
How the lattice works
=====================

What do ``nodes``, ``levels``, κ and ν mean, and how should they be chosen? The lattice builds a
field from small bumps on a few regular grids. Each bump overlaps only its neighbours, which is why
the matrices are sparse and large data sets are quick.
"""

# %%
# The basis
# ---------
#
# Here is a lattice on a line, with 5 nodes on its first level. Each further level halves the
# spacing. A bump reaches two and a half spacings to either side.

import warnings

import numpy as np
from matplotlib import pyplot

import bayesmr as bmr

x = np.linspace(0, 1, 400)
lattice = bmr.Lattice(x, nodes=5, levels=3)
reach = 2.5 * lattice.spacing[lattice.node_levels]
r = np.minimum(abs(x[:, None] - lattice.node_points[:, 0]) / reach, 1)
basis = (1 - r) ** 6 * (35 * r**2 + 18 * r + 3) / 3  # Wendland's function

axes = pyplot.subplots(3, sharex=True, figsize=(6.4, 4), layout="constrained")[1]
for level, ax in enumerate(axes):
    ax.plot(x, basis[:, lattice.node_levels == level], linewidth=1)
    ax.set(ylabel=f"level {level}", yticks=[])

# %%
# The field is a sum of these bumps with random heights. Neighbouring heights are correlated.
#
# κ sets the range
# ----------------
#
# A small κ ties the heights together over many spacings. In two dimensions, a level's correlation
# reaches about √8 / κ of its own spacings.

square = bmr.Lattice([[0, 0], [1, 1]], nodes=10, levels=4)
distance = np.linspace(0, 0.6, 121)
line = np.column_stack([0.2 + distance, np.full(distance.size, 0.5)])


def correlation(lattice: bmr.Lattice, kappa: float, nu: float) -> np.ndarray:
    return lattice.covariance(line, line[:1], sigma=1, kappa=kappa, nu=nu)[:, 0]


left, right = pyplot.subplots(1, 2, sharey=True, figsize=(7.5, 3), layout="constrained")[1]
for kappa, nu in zip((0.3, 1, 3), (0.1, 0.5, 2), strict=True):
    left.plot(distance, correlation(square, kappa, 0.5), label=f"κ = {kappa}")
    right.plot(distance, correlation(square, 1, nu), label=f"ν = {nu}")
left.set(xlabel="distance", ylabel="correlation", title="with ν = 0.5")
right.set(xlabel="distance", title="with κ = 1")
_ = left.legend(), right.legend()
assert correlation(square, 0.3, 0.5)[60] > correlation(square, 3, 0.5)[60]

# %%
# ν sets the smoothness
# ---------------------
#
# ν shares the variance among the levels. A small one gives much of it to the fine levels, so the
# correlation above drops sharply at short distances, and the field below is rough.

cells = np.indices((70, 70)).reshape(2, -1).T / 69
axes = pyplot.subplots(1, 3, figsize=(7.5, 2.8), layout="constrained")[1]
for ax, nu in zip(axes, (0.1, 0.5, 2), strict=True):
    fixed = {"sigma": 1, "kappa": 1, "nu": nu, "noise": 0.1}
    prior = bmr.fit(square, cells[:2], [0, 0], trend="none", fixed=fixed)
    field = prior.simulate(cells, 1, conditional=False, random_seed=1)
    ax.imshow(field.values.reshape(70, 70), vmin=-2.5, vmax=2.5)
    ax.set(title=f"ν = {nu}", xticks=[], yticks=[])

# %%
# The levels set the resolution
# -----------------------------
#
# κ and ν are estimated, but the levels are yours to choose. Variation that is finer than the last
# level is taken for noise. Here the true noise is 0.1.

rng = np.random.default_rng(0)
sites = rng.random(250)
y = np.sin(6 * sites) + 0.4 * np.sin(70 * sites) + 0.1 * rng.normal(size=250)

axes = pyplot.subplots(1, 2, sharey=True, figsize=(7.5, 3), layout="constrained")[1]
for ax, levels in zip(axes, (2, 5), strict=True):
    with warnings.catch_warnings(record=True) as caught:
        fit = bmr.fit(bmr.Lattice(sites, 5, levels), sites, y, method="ml")
    bmr.plots.surface(fit.surface(400), points=sites, values=y, ax=ax)
    ax.set_title(f"{levels} levels: noise {fit.params['noise']:.2f}")
    for warning in caught:
        print(f"{levels} levels:", warning.message)
assert abs(fit.params["noise"] - 0.1) < 0.02

# %%
# With two levels the ripple is missed and the noise is three times too large. The fit notices,
# because neighbours then have similar errors, and warns. Add a level until the warning stops, or
# call ``bmr.Lattice(X)``, which chooses the levels from the spacing of the data. :doc:`/lattice`
# has the definition.
