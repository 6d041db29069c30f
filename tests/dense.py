"""Dense calculations from the definitions. They share no code with the package."""

import itertools
from functools import cache

import numpy as np
import pywt
from scipy import special, stats
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist


def lattice_covariance(box, nodes, levels, buffer, normalize, A, B, params):
    low, sides = box.min(axis=0), np.ptp(box, axis=0)
    kappa = np.broadcast_to(params["kappa"], levels)
    alpha = params.get("alpha")
    if alpha is None:
        alpha = 2.0 ** (-2 * params.get("nu", 0) * np.arange(levels))
        alpha = alpha / alpha.sum()
    total = 0
    for level in range(levels):
        step = sides.max() / (nodes - 1) / 2**level
        ranges = [range(-buffer, int(np.floor(side / step + 1e-10)) + buffer + 1) for side in sides]
        index = np.array(list(itertools.product(*ranges)))
        sar = (2 * len(sides) + kappa[level] ** 2) * np.eye(len(index))
        sar -= cdist(index, index, "cityblock") == 1

        def root(points, index=index, step=step, sar=sar):
            rows = np.linalg.solve(
                sar, wendland(cdist(low + step * index, points) / (2.5 * step))
            ).T
            return rows / np.linalg.norm(rows, axis=1, keepdims=True) if normalize else rows

        total = total + alpha[level] * root(A) @ root(B).T
    return params["sigma"] ** 2 * total


def spline_levels(splines, points, sd):
    """The covariance of the nodes that are kept, and of the others, each by level."""
    bump, kept, rest = BSpline.basis_element([-2, -1, 0, 1], False), [], []
    for level, nodes in enumerate(splines.nodes):
        units = (points - splines.centre) @ splines.axes * 2.0**level
        near = np.unique([np.floor(u) + step for u in units for step in np.ndindex(3, 3)], axis=0)
        basis = np.nan_to_num(bump(units[:, None] - near)).prod(axis=-1)
        basis *= (sd[:, level] / np.linalg.norm(basis, axis=1))[:, None]
        index = near.astype(np.int64) + 2**30 - 4
        inside = np.isin((index[:, 0] << 31) + index[:, 1], nodes)
        kept.append(basis[:, inside] @ basis[:, inside].T)
        rest.append(basis[:, ~inside] @ basis[:, ~inside].T)
    return np.array(kept), np.array(rest)


def wendland(r):
    r = np.minimum(r, 1)
    return (1 - r) ** 6 * (35 * r**2 + 18 * r + 3) / 3


def cosines(points, box):
    t = np.clip((points - box.min(axis=0)) / np.ptp(box, axis=0), 0, 1)
    sizes = [1, 1, 0.5]
    pairs = list(itertools.product(range(3), repeat=2))[1:]
    return np.column_stack(
        [
            sizes[i] * sizes[j] * np.cos(i * np.pi * t[:, 0]) * np.cos(j * np.pi * t[:, 1])
            for i, j in pairs
        ]
    )


def general_covariance(box, levels, stand_in, A, B, params):
    """``levels`` has each one's nodes, offsets between points in spacings, and grid shape."""

    def varied(name, points):
        return (
            cosines(points, box) @ np.asarray(params[f"{name}_slopes"])
            if f"{name}_slopes" in params
            else 0
        )

    def amplitude(points, level):
        logs = -np.arange(len(levels)) * (
            np.log(4) * params["nu"] + np.reshape(varied("alpha", points), (-1, 1))
        )
        return (
            params["sigma"]
            * np.exp(varied("sigma", points))
            * np.sqrt(special.softmax(logs, axis=1)[:, level])
        )

    total, first = 0, 0
    for level, (nodes, offsets, shape) in enumerate(levels):
        step, m = offsets(nodes, nodes), len(nodes)
        if "sar" in params:
            weights = np.asarray(params["sar"])
            weights = (
                weights[first : first + m] if len(weights) > len(levels) else weights[[level] * m]
            )
            index = np.rint(step).astype(int)
            near = np.abs(index).max(axis=-1) <= 1
            sar = (
                near * weights[(np.arange(m)[:, None], *np.moveaxis(index.clip(-1, 1) + 1, -1, 0))]
            )
        else:
            kappa = np.broadcast_to(params["kappa"], len(levels))[level] * np.exp(
                varied("kappa", nodes)
            )
            sar = np.diag(np.broadcast_to(kappa**2, m)) + minus_laplacian(
                step, shape, params, varied("anisotropy", nodes)
            )
        covariance = scaling = np.linalg.inv(sar.T @ sar)
        if stand_in:
            u, v = params["anisotropy"]
            p, q = (np.pi * np.arange(1, n + 1) / (n + 1) for n in shape)
            r = np.sqrt(1 + u**2 + v**2)
            sines = [np.sin(np.outer(np.arange(1, w.size + 1), w)) for w in (p, q)]
            vectors = np.kron(*(s / np.linalg.norm(s, axis=0) for s in sines))
            even = kappa**2 + np.add.outer(
                (r + u) * (2 - 2 * np.cos(p)), (r - u) * (2 - 2 * np.cos(q))
            )
            odd = 2 * v * np.outer(np.sin(p), np.sin(q))
            scaling = vectors * ((even + odd) ** -2 + (even - odd) ** -2).ravel() / 2 @ vectors.T
        rows = []
        for points in A, B:
            basis = wendland(np.linalg.norm(offsets(points, nodes), axis=-1) / 2.5)
            rows.append(
                basis
                * (amplitude(points, level) / np.sqrt(np.sum(basis @ scaling * basis, axis=1)))[
                    :, None
                ]
            )
        total, first = total + rows[0] @ covariance @ rows[1].T, first + m
    return total


def minus_laplacian(step, shape, params, change):
    if shape is None:  # the sphere
        adjacent = (np.linalg.norm(step, axis=-1) < 1.3) & ~np.eye(len(step), dtype=bool)
        return 2 / 3 * (np.diag(adjacent.sum(axis=1)) - adjacent)
    step = np.rint(step)
    second = [
        2.0 * ~step.any(axis=-1) - (np.abs(step) == axis).all(axis=-1)
        for axis in np.eye(len(shape))
    ]
    if "anisotropy" not in params:
        return sum(second)
    u, v = (np.zeros((len(step), 2)) + params["anisotropy"] + change).T[:, :, None]
    r, mixed = np.sqrt(1 + u**2 + v**2), -step.prod(axis=-1) * (np.abs(step) == 1).all(axis=-1) / 4
    return (r + u) * second[0] + (r - u) * second[1] + 2 * v * mixed


def grid_level(nodes, periods):
    axes = [np.unique(axis.round(9)) for axis in nodes.T]
    spacing, periods = np.array([np.ptp(a) / (a.size - 1) for a in axes]), np.array(periods)

    def offsets(A, B):
        gap = B - A[:, None]
        return (gap - periods * np.rint(gap / np.where(periods, periods, np.inf))) / spacing

    return nodes, offsets, [axis.size for axis in axes]


def sphere_level(nodes):
    def unit(points):
        lon, lat = np.radians(points).T
        return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    spacing = np.sqrt(8 * np.pi / np.sqrt(3) / len(nodes))
    return nodes, lambda A, B: (unit(B) - unit(A)[:, None]) / spacing, None


def wavelet_step(n, basis):
    if basis != "w":
        return np.hstack(pywt.dwt(np.eye(n), basis, mode="periodization")).T
    padded = np.zeros((n, n + 2))
    for k in range(n // 2):
        padded[[k, n // 2 + k], 2 * k : 2 * k + 4] = [[-1, 3, 3, -1], [-1, 3, -3, 1]]
    step = padded[:, 1:-1]
    step[[0, n // 2], :3] = [[2, 3, -1], [2, -3, 1]]
    step[[n // 2 - 1, n - 1], -3:] = [[-1, 3, 2], [-1, 3, -2]]
    return step


@cache
def wavelet_basis(shape, coarse, basis):
    """W, and the level of each of its columns."""
    smooth, blocks = np.eye(np.prod(shape)).reshape(*shape, -1), []
    while smooth.shape[:-1] != coarse:
        parts = [smooth]
        for axis, n in enumerate(smooth.shape[:-1]):
            step = wavelet_step(n, basis)
            whole = [np.moveaxis(np.tensordot(step, part, (1, axis)), 0, axis) for part in parts]
            parts = [half for part in whole for half in np.split(part, 2, axis)]
        smooth, *details = parts
        blocks.insert(0, np.vstack([part.reshape(-1, part.shape[-1]) for part in details]))
    blocks.insert(0, smooth.reshape(-1, smooth.shape[-1]))
    return np.linalg.inv(np.vstack(blocks)), np.repeat(range(len(blocks)), list(map(len, blocks)))


def wavelet_covariance(box, shape, coarse, basis, root, softness, A, B, params):
    W, level = wavelet_basis(shape, coarse, basis)
    if "entries" in params:
        root = root.copy()
        root[root != 0] = params["entries"]
    size, threshold = np.abs(root), params["threshold"]
    gate = 1 - 1 / (1 + (size / threshold) ** (1 / softness)) if softness else size >= threshold
    H = np.where(np.eye(len(root)), root, root * gate)
    H = H * np.broadcast_to(params["sigma"], level.max() + 1)[level, None]
    axes = map(np.linspace, box.min(axis=0), box.max(axis=0), shape)
    nodes = np.array(list(itertools.product(*axes)))
    first, second = (W[cdist(points + 1e-7, nodes).argmin(axis=1)] @ H for points in (A, B))
    return first @ second.T


TAPERS = {
    "wendland0": lambda r: (1 - r) ** 2,
    "wendland1": lambda r: (1 - r) ** 4 * (4 * r + 1),
    "wendland2": lambda r: (1 - r) ** 6 * (35 * r**2 + 18 * r + 3) / 3,
    "spherical": lambda r: 1 - 1.5 * r + 0.5 * r**3,
}


def matern(distance, ls, nu):
    t = np.maximum(np.sqrt(2 * nu) * distance / ls, 1e-30)
    return 2 ** (1 - nu) / special.gamma(nu) * t**nu * special.kv(nu, t)


def tapered_covariance(kind, warp, A, B, params):
    apart = cdist(
        *(warp(points, float(params["strength"])) if warp else points for points in (A, B))
    )
    taper = TAPERS[kind](np.minimum(apart / params["bandwidth"], 1))
    return params["sigma"] ** 2 * matern(cdist(A, B), params["ls"], params["nu"]) * taper


def stack(covariance, design, y):
    """Replicates as one vector of the values present, with its covariance and design."""
    y = np.atleast_2d(y)
    keep = ~np.isnan(y.ravel())
    big = np.kron(np.eye(len(y)), covariance)
    return big[np.ix_(keep, keep)], np.tile(design, (len(y), 1))[keep], y.ravel()[keep]


def log_density(covariance, y, mean=0.0, design=None, beta_sd=None):
    design = np.empty((len(covariance), 0)) if design is None else design
    C, Z, r = stack(covariance, design, y - mean)
    if not Z.shape[1] or np.isfinite(beta_sd).all():
        C = C + (Z * np.square(beta_sd if Z.shape[1] else 0)) @ Z.T
        return stats.multivariate_normal.logpdf(r, cov=C)
    beta, spread = gls(C, Z, r)
    volume = np.linalg.slogdet(2 * np.pi * spread)[1] / 2
    return stats.multivariate_normal.logpdf(r - Z @ beta, cov=C) + volume


def gls(C, Z, r):
    spread = np.linalg.inv(Z.T @ np.linalg.solve(C, Z))
    return spread @ Z.T @ np.linalg.solve(C, r), spread


def krige(C, Z, r, cross, prior, Z_new):
    """The universal kriging mean and covariance. ``cross`` is (new, data)."""
    beta, spread = gls(C, Z, r)
    weights = np.linalg.solve(C, cross.T).T
    gap = Z_new - weights @ Z
    return Z_new @ beta + weights @ (r - Z @ beta), prior - weights @ cross.T + gap @ spread @ gap.T


def leave_one_out(C, Z, r):
    """Each value's mean and variance, by really leaving it out."""
    results = []
    for i in range(len(r)):
        rest = np.arange(len(r)) != i
        mean, variance = krige(
            C[np.ix_(rest, rest)], Z[rest], r[rest], C[[i]][:, rest], C[[i]][:, [i]], Z[[i]]
        )
        results.append((mean[0], variance[0, 0]))
    return np.array(results).T


def gradient(function, value, step=1e-5):
    value = np.asarray(value, float)
    slopes = np.zeros(value.shape)
    for index in np.ndindex(value.shape):
        shift = np.zeros(value.shape)
        shift[index] = step
        slopes[index] = (function(value + shift) - function(value - shift)) / (2 * step)
    return slopes


def assert_draws_match(draws, mean, covariance):
    """Means and covariances of independent rows, to five standard errors."""
    n, variance = len(draws), np.diag(covariance)
    assert np.all(np.abs(draws.mean(axis=0) - mean) < 5 * np.sqrt(variance / n))
    error = np.sqrt((np.outer(variance, variance) + covariance**2) / n)
    assert np.all(np.abs(np.cov(draws.T) - covariance) < 5 * error)


def multiscale_covariance(field, A, B, params):
    """Gaussian correlations an octave apart, mixed as in a Matérn field."""
    dim, level = A.shape[1], np.arange(field.levels)
    stretch = np.eye(dim)
    if "anisotropy" in params:
        u, v = params["anisotropy"]
        stretch[:2, :2] = np.hypot(1, np.hypot(u, v)) * np.eye(2) + [[u, v], [v, -u]]
    if dim == 3:
        stretch[2, 2] = params["vertical"] ** -2.0
    squares = cdist(A, B, "mahalanobis", VI=np.linalg.inv(stretch)) ** 2 / field.extent**2
    weights = 4.0 ** (-level * params["nu"]) * np.exp(-50 * params["kappa"] ** 2 / 4.0**level)
    correlations = np.exp(-squares[..., None] * 4.0**level / 2)
    return params["sigma"] ** 2 * correlations @ weights / weights.sum()
