"""A model with every kind of term, and its dense algebra, written from the manual's definitions."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist

from tests import dense

FORMULA = (
    "v ~ a * soil + log(w) + offset(0.3 * w) + s(t) + (1 | g) + (0 + a | g) + field(x, y) "
    "+ field(x, y, by=a)"
)


def table(n, seed, groups=5):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.random((n, 2)) * [4, 3] + [10, -2], columns=["x", "y"])
    rows["a"], rows["w"] = rng.normal(1, 1, n), rng.uniform(0.5, 2, n)
    rows["t"] = rng.integers(0, 9, n) ** 1.5  # few enough that each value is a knot
    rows["soil"] = rng.choice(["clay", "peat", "sand"], n)
    rows["g"] = [f"crew {i}" for i in rng.integers(groups, size=n)]
    return rows.assign(v=np.exp(1 + 0.5 * rng.normal(size=n)))


DATA, NEW = table(60, 0), table(7, 1, groups=8)
DATA.loc[3, ["x", "y"]] = DATA.loc[2, ["x", "y"]]
DATA.loc[[5, 11], "v"] = np.nan
NEW[["x", "y"]] = (DATA[["x", "y"]][:7].values + DATA[["x", "y"]][7:14].values) / 2
NEW["g"] = ["crew 0", "crew 7", "crew 7", "crew 8", "crew 2", "crew 3", "crew 4"]
BOTH = pd.concat([DATA, NEW], ignore_index=True)
POINTS = BOTH[["x", "y"]].to_numpy()


def design(trend):
    peat, sand = (1.0 * (BOTH["soil"] == level) for level in ("peat", "sand"))
    a, t = BOTH["a"], BOTH["t"] - np.unique(DATA["t"][DATA["v"].notna()]).mean()
    columns = [*POINTS.T[: 2 * trend], a, peat, sand, np.log(BOTH["w"]), a * peat, a * sand, t]
    return np.column_stack([np.ones(len(BOTH)), *columns])


def smooth():
    """Integrated Brownian motion at the knots, less its straight part over the data."""
    t, seen = BOTH["t"].to_numpy(), np.flatnonzero(DATA["v"].notna())
    line = np.column_stack([np.ones(t.size), t])
    rest = np.eye(t.size) - line @ np.linalg.pinv(line[seen]) @ np.eye(t.size)[seen]
    covariance = rest @ np.abs(t[:, None] - t) ** 3 @ rest.T
    return covariance / covariance.diagonal()[seen].mean()


def deviations(field, params, key):
    """Of each level at each point."""
    level = np.arange(field.levels)
    v = 100 / 4.0**level
    weights = v ** params[key + "nu"] * np.exp(-(params[key + "kappa"] ** 2) * v / 2)
    weights = weights * np.exp(params.get(key + "alpha_deviations", 0))
    waves = field.regressors(POINTS) * params.get(key + "sigma_slopes", [])
    octaves = field.waves.octaves if field.waves else []
    sd = params[key + "sigma"] * np.sqrt(weights / weights.sum())
    return sd * np.exp(waves @ np.clip(np.add.outer(-np.array(octaves), level) / 2, 0, 1))


def gaussian_levels(field, params, key):
    u, v = params[key + "anisotropy"]
    stretch = np.hypot(1, np.hypot(u, v)) * np.eye(2) + [[u, v], [v, -u]]
    squares = cdist(POINTS, POINTS, "mahalanobis", VI=np.linalg.inv(stretch)) ** 2
    levels = enumerate(deviations(field, params, key).T)
    return sum(
        np.outer(sd, sd) * np.exp(-squares * 4.0**i / field.extent**2 / 2) for i, sd in levels
    )


def terms(fit, params):
    """Each term's covariance over all the rows."""
    found, a, same = {}, BOTH["a"].to_numpy(), BOTH["g"].to_numpy()[:, None] == BOTH["g"].to_numpy()
    centred = a - DATA["a"][DATA["v"].notna()].mean()  # beside a plain field and a fixed effect
    for key, label, by in (
        ("", "field(x, y)", 1.0),
        ("field_a_", "field(x, y, by=a)", np.outer(centred, centred)),
    ):
        field = fit.additive.terms[key]
        if hasattr(field, "mesh"):
            own = {name: params[key + name] for name in ("sigma", "kappa", "nu")}
            found[label] = by * dense.lattice_covariance(
                POINTS[: len(DATA)], 3, 2, 2, True, POINTS, POINTS, own
            )
        else:
            found[label] = by * gaussian_levels(field, params, key)
    return found | {
        "s(t)": params["s_t_sigma"] ** 2 * smooth(),
        "(1 | g)": params["group_g_sigma"] ** 2 * same,
        "(0 + a | g)": params["group_g_a_sigma"] ** 2 * same * np.outer(a, a),
    }


class Dense:
    def __init__(self, fit, params, weights):
        self.seen = seen = np.flatnonzero(DATA["v"].notna())
        self.new = np.arange(len(DATA), len(BOTH))
        self.parts, adaptive = terms(fit, params), "noise_slopes" in params
        self.K, self.Z = sum(self.parts.values()), design(adaptive)
        self.noise = params["noise"] ** 2 / np.append(weights, np.ones(len(NEW)))
        self.prior = np.zeros((self.Z.shape[1],) * 2)
        if adaptive:
            slopes = params["sigma_slopes"].copy()
            slopes[:14] += params["noise_slopes"]
            self.noise *= np.exp(2 * fit.field.regressors(POINTS) @ slopes)
            self.prior[[1, 2], [1, 2]] = fit.data.design.prior_sd[1:3] ** 2
        self.flat = self.prior.diagonal() == 0
        self.whole = self.K + self.Z @ self.prior @ self.Z.T
        self.C = (self.whole + np.diag(self.noise))[np.ix_(seen, seen)]
        self.offset = 0.3 * BOTH["w"].to_numpy()
        self.r, self.F = (BOTH["v"].to_numpy() - self.offset)[seen], self.Z[seen][:, self.flat]

    def restricted(self):
        beta, spread = dense.gls(self.C, self.F, self.r)
        height = stats.multivariate_normal(self.F @ beta, self.C).logpdf(self.r)
        return height + np.linalg.slogdet(2 * np.pi * spread)[1] / 2

    def krige(self, covariance=None, Z_new=None):
        K = self.whole if covariance is None else covariance
        Z_new = self.Z[self.new][:, self.flat] if Z_new is None else Z_new
        cross, among = K[np.ix_(self.new, self.seen)], K[np.ix_(self.new, self.new)]
        return dense.krige(self.C, self.F, self.r, cross, among, Z_new)
