"""Small problems for the conformance suite. A new covariance model adds its cases here."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
from scipy import sparse

import bayesmr as bmr
from bayesmr.geometry.frame import Frame
from bayesmr.model.rows import Rows
from bayesmr.pymc.distribution import GaussianDistribution
from bayesmr.terms.multiscale.covariance import MultiscaleField
from tests import dense


@dataclass(frozen=True)
class Case:
    structure: object
    distribution: object  # or the name of a public one
    params: dict
    kernel: Callable  # (A, B, params) to the field's dense covariance
    X: np.ndarray
    X_new: np.ndarray
    constants: dict = field(
        default_factory=dict
    )  # what the distribution takes that has no gradient
    options: dict = field(default_factory=dict)  # what both it and `fit` take
    knots: int | None = None  # if so, it takes the inverse Cholesky solver, with every neighbour

    @property
    def weights(self):
        return np.random.default_rng(1).uniform(0.5, 2, len(self.X))

    def covariance(self, **changes):
        params = {**self.params, **changes}
        return self.kernel(self.X, self.X, params) + np.diag(params["noise"] ** 2 / self.weights)

    def y(self, replicates=False):
        """Values with gaps. Among the replicates, two share a pattern and one is empty."""
        rng = np.random.default_rng(2)
        y = 3 + self.X[:, 0] + 1.5 * rng.normal(size=(4, len(self.X)))
        y[:2, [1, 7]] = y[2, 4] = y[3] = np.nan
        return y if replicates else y[0]


def locations(dim, n=30):
    """Points with a repeat and a gap, and new points in the gap, at a corner and on a datum."""
    rng = np.random.default_rng(dim)
    unit = rng.random((n, dim))
    unit[:, 0] = np.where(unit[:, 0] < 0.5, 0.4 * unit[:, 0], 0.6 + 0.4 * unit[:, 0])
    unit[3] = unit[2]
    sides = np.array([4.0, 3.0, 2.2])[:dim]
    X = unit * sides - 1
    return X, np.vstack([0.5 * sides - 1, X.max(axis=0), X[5], (X[:3] + X[6:9]) / 2])


def lattice(dim, nodes, levels, buffer, normalize, **params):
    X, X_new = locations(dim)
    structure = bmr.Lattice(X, nodes, levels, buffer=buffer, normalize=normalize)
    kernel = partial(dense.lattice_covariance, X, nodes, levels, buffer, normalize)
    return Case(
        structure, "LatticeNormal", {"sigma": 1.7, **params, "noise": 0.6}, kernel, X, X_new
    )


def crowded(**params):
    """Most of the locations are in one corner, so the default lattice adds levels there."""
    X, X_new = locations(2)
    X[8:], X_new[3:] = X[0] + X[8:] / 100, X[0] + X_new[3:] / 100
    X_new[:2] = X.mean(axis=0), X.max(axis=0)
    structure = bmr.Lattice(X, buffer=1)
    levels, fine = structure.levels, structure.splines.levels

    def kernel(A, B, params):
        shares = 4.0 ** (-params["nu"] * np.arange(levels + fine))
        shares[levels:] *= np.exp(params["detail"])
        shares, points = shares / shares.sum(), np.vstack([A, B])
        own = {"sigma": params["sigma"], "kappa": params["kappa"], "alpha": shares[:levels]}
        sd = params["sigma"] * np.tile(np.sqrt(shares[levels:]), (len(points), 1))
        detail = sum(dense.spline_levels(structure.splines, points, sd)).sum(axis=0)[
            : len(A), len(A) :
        ]
        return dense.lattice_covariance(X, structure.nodes, levels, 1, True, A, B, own) + detail

    params = {"sigma": 1.7, **params, "detail": np.linspace(1, -1, fine), "noise": 0.6}
    return Case(structure, "LatticeNormal", params, kernel, X, X_new)


def wavelet(dim, shape, coarse, width, softness, basis="w", **params):
    """A root that is neither symmetric nor of full rank."""
    X, X_new = locations(dim)
    structure, rng = bmr.Wavelet(X, shape, coarse, basis=basis), np.random.default_rng(4)
    root = np.diag(rng.uniform(1, 3, structure.n_basis))
    root[:width, :width] += rng.normal(0, 3, (width, width)) * (rng.random((width, width)) < 0.4)
    root[2] = root[-1] = 0
    root *= 3 if basis == "w" else 0.5
    kernel = partial(dense.wavelet_covariance, X, shape, coarse, basis, root, softness)
    constants, options = {"root": sparse.csr_array(root)}, {"softness": softness}
    return Case(
        structure, "WaveletNormal", {**params, "noise": 0.6}, kernel, X, X_new, constants, options
    )


def taper(dim, kind, warped, **params):
    X, X_new = locations(dim)
    crowd = np.vstack(
        [X, X.min(axis=0) + np.ptp(X, axis=0) * np.random.default_rng(0).random((300, dim)) ** 2]
    )
    warp = warped and bmr.Warp(crowd)
    structure = bmr.Taper(X, bandwidth=2.5, kind=kind, warp=warp)
    params = {"sigma": 1.7, "ls": 0.9, "bandwidth": 2.0, **params, "noise": 0.6}
    return Case(
        structure, "TaperedNormal", params, partial(dense.tapered_covariance, kind, warp), X, X_new
    )


def variant(dim, nodes, options, stand_in=False, **params):
    """Two levels of a lattice with other options. A callable parameter is given the lattice."""
    X, X_new = locations(dim)
    if nodes is None:
        X, X_new = (points * [90, 40] + [0, -20] for points in (X, X_new))
        structure = bmr.SphereLattice(X, 0, 2, **options)
    else:
        structure = bmr.Lattice(X, nodes, 2, buffer=1, **options)
    parts = [structure.node_points[structure.node_levels == level] for level in range(2)]
    periods = [period or 0 for period in options.get("periodic", [0] * dim)]
    levels = [
        dense.grid_level(part, periods) if nodes else dense.sphere_level(part) for part in parts
    ]
    rng = np.random.default_rng(5)
    params = {
        name: value(structure, rng) if callable(value) else value for name, value in params.items()
    }
    params |= {name: rng.normal(0, 0.2, shape) for name, shape in structure.nonstationary.items()}
    kernel = partial(dense.general_covariance, X, levels, stand_in)
    params = {"sigma": 1.7, "nu": 0.4, **params, "noise": 0.6}
    return Case(structure, "LatticeNormal", params, kernel, X, X_new)


def weights(count, dim, rng):
    """Rows of a B that is not symmetric."""
    rows = -rng.random((count, 3**dim))
    rows[:, 3**dim // 2] = 0.6 * 3**dim
    return rows.reshape(count, *[3] * dim)


ANISOTROPIC = {"anisotropic": True}


class FieldNormal(GaussianDistribution):
    """The default field has no distribution of its own, but the shared one can take it."""

    @classmethod
    def dist(
        cls, field, X, *, mu=0.0, weights=None, design=None, beta_sd=None, engine="auto", **more
    ):
        params = {name: more.pop(name) for name in (*field.rules, "noise") if name != "range"}
        return cls._from_term(
            field, Rows.at(X, weights), mu, params, design, beta_sd, engine, **more
        )


def multiscale(dim, knots=None, **params):
    X, X_new = locations(dim)
    frame, points = Frame.of(X, None)
    structure = MultiscaleField.over(frame, points, "anisotropy" in params, False)
    params = {"sigma": 1.7, "kappa": 0.9, "nu": 0.7, **params, "noise": 0.6}
    kernel = partial(dense.multiscale_covariance, structure)
    return Case(structure, FieldNormal, params, kernel, X, X_new, knots=knots)


CASES = {
    "default 1d": lambda: multiscale(1),
    "default 3d": lambda: multiscale(3, anisotropy=[0.5, -0.7], vertical=2.0),
    "default, a few knots": lambda: multiscale(2, 4, anisotropy=[0.5, -0.7]),
    "default, every place a knot": lambda: multiscale(2, 30),
    "anisotropic": lambda: variant(
        2, 3, ANISOTROPIC, True, kappa=[0.6, 0.9], anisotropy=[0.5, -0.7]
    ),
    "nonstationary": lambda: variant(
        2, 3, {**ANISOTROPIC, "nonstationary": True}, kappa=0.7, anisotropy=[0.2, 0.4]
    ),
    "weights by level": lambda: variant(2, 3, {}, sar=lambda _, rng: weights(2, 2, rng)),
    "weights by node": lambda: variant(1, 4, {}, sar=lambda s, rng: weights(s.n_basis, 1, rng)),
    "ring": lambda: variant(1, 6, {"periodic": [4.5]}, kappa=0.5),
    "cylinder": lambda: variant(2, 5, {"periodic": [5.0, None]}, kappa=[0.5, 0.8]),
    "sphere": lambda: variant(2, None, {}, kappa=[0.8, 0.5]),
    "taper 1d": lambda: taper(1, "spherical", False, nu=0.4),
    "taper 2d warped": lambda: taper(2, "wendland2", True, nu=1.5, strength=0.7),
    "taper 3d": lambda: taper(3, "wendland1", False, nu=1.1),
    "wavelet 1d": lambda: wavelet(1, (32,), (4,), 16, 0.3, sigma=1.7, threshold=4.0),
    "wavelet 2d": lambda: wavelet(
        2, (12, 8), (3, 2), 24, 0.5, sigma=[2.0, 1.5, 0.7], threshold=6.0
    ),
    "wavelet 2d orthogonal": lambda: wavelet(
        2, (8, 8), (2, 2), 16, 0.2, "db2", sigma=1.3, threshold=1.0
    ),
    "lattice 1d": lambda: lattice(1, 5, 3, 5, True, kappa=0.4, nu=0.7),
    "lattice 2d": lambda: lattice(2, 4, 2, 3, True, kappa=[0.5, 1.2], alpha=[0.7, 0.3]),
    "lattice 2d raw": lambda: lattice(2, 4, 3, 0, False, kappa=0.8, alpha=[0.5, 0.3, 0.2]),
    "lattice 2d one level": lambda: lattice(2, 9, 1, 0, True, kappa=0.3),
    "lattice crowded": lambda: crowded(kappa=0.8, nu=0.2),
    "lattice 3d": lambda: lattice(3, 3, 2, 1, True, kappa=[0.9, 0.6], nu=0.3),
}


@cache
def get(name):
    return CASES[name]()
