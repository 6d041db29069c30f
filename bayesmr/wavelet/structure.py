"""The public `Wavelet`."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from bayesmr.common.checks import as_count, as_finite, as_share
from bayesmr.common.memory import require_memory
from bayesmr.common.ranges import NON_NEGATIVE
from bayesmr.common.types import Array
from bayesmr.geometry.points import grid_points, require_volume
from bayesmr.model.data import Data
from bayesmr.model.settings import Settings
from bayesmr.model.structure import Structure
from bayesmr.stationary.estimation import fit_stationary
from bayesmr.stationary.matern import matern
from bayesmr.wavelet.filters import check_basis
from bayesmr.wavelet.grid import choose_coupled, choose_grid
from bayesmr.wavelet.learning import blends, learn, unlearned
from bayesmr.wavelet.options import SOFTNESS
from bayesmr.wavelet.rooted import RootedWavelet
from bayesmr.wavelet.roots import Root, Rooting, choose_rooting
from bayesmr.wavelet.smoothing import smooth_fine_levels
from bayesmr.wavelet.stationary import dense_moments, stationary_moments
from bayesmr.wavelet.transform import WaveletTransform


class Wavelet(Structure):
    """A grid for the nonstationary covariance Σ = WHHᵀWᵀ, learned from repeated fields.

    The columns of W are wavelets. The root H is sparse on the coarse, coupled levels and diagonal
    on the rest. A location takes the value of its nearest node; those that share one all count.

    Parameters
    ----------
    X : array_like, shape (n, d), in one or two dimensions
        The grid's outer nodes lie on the bounding box of these locations.
    shape : tuple of int, optional
        Nodes along each axis. The default is X's own grid if it forms one that halves, and
        otherwise about eight nodes for each location.
    coarse : tuple of int, optional
        The coarsest grid, which `shape` must halve down to.
    coupled_levels : int, optional
        H has entries off its diagonal up to the grid `coarse` × 2^coupled_levels. The default is
        the most below the finest level that keeps that block within 1,000 rows.
    basis : str
        "w" for the W-transform, or an orthogonal wavelet of PyWavelets, which wraps at the edges.
    projection : "auto", CRS or Projection, optional
        X is longitude and latitude, here and wherever points are given later. They are projected,
        and every length is then in kilometres.

    Attributes
    ----------
    shape, coarse, coupled_levels, basis
        As given or as chosen.
    levels : int
        The number of halvings from `shape` to `coarse`.

    Notes
    -----
    `fit` takes these further options for a wavelet. All methods use them to learn the root.

    decimation : float
        For "em", entries below this quantile of the coupled block's sizes are dropped at each
        iteration; the default is 0.9. For a blend it drops departures, once; the default is 0.7.
    iterations : int or "auto"
        "auto" chooses the number of EM steps by cross-validation over the replicates.
    e_step : {"auto", "exact", "monte_carlo"}
        "auto" is the closed form up to 4,000 locations.
    ensemble : int, default 30
        The Monte Carlo E step's conditional draws for each replicate.
    smooth, shrinkage, taper
        As for `estimate`, but `smooth` is on by default.
    start : {"likelihood", "variogram"}
        How the stationary start, a Matérn with a nugget, is fitted.
    start_nu : float, default 0.5
        Its smoothness.
    sd_surface : bool
        Give the start a smooth standard-deviation surface.
    softness : float, default 0.25
        As for `WaveletNormal`.
    pilot : indices or mask of replicates
        For methods other than "em": take the root from these, and score the others, in place
        of the blend that scores each fold of the replicates by a root from the rest.

    References
    ----------
    Nychka, Wikle and Royle (2002), "Multiresolution models for nonstationary spatial covariance
    functions"; and for EM, Matsuo, Nychka and Paul (2011).

    Examples
    --------
    >>> X = np.linspace(0, 1, 32)
    >>> wavelet, truth = bmr.Wavelet(X), np.exp(-abs(X[:, None] - X) / 0.3)
    >>> root = wavelet.approximate(truth, decimation=0.7)
    >>> error = abs(wavelet.covariance(X, root=root) - truth).max()
    >>> bool(root.nnz < truth.size / 3), bool(error < 0.2)
    (True, True)
    """

    shape: tuple[int, ...]
    coarse: tuple[int, ...]
    levels: int
    coupled_levels: int
    basis: str
    transform: WaveletTransform
    methods = ("bayes", "laplace", "ml", "reml", "em")

    def __init__(
        self,
        X: Any,
        shape: Any = None,
        coarse: Any = None,
        coupled_levels: int | None = None,
        *,
        basis: str = "w",
        projection: Any = None,
    ) -> None:
        points = self._start(X, projection)
        if self.dim > 2:
            raise ValueError(f"A Wavelet needs X in one or two dimensions, got {self.dim}.")
        require_volume(points)
        coarse, levels = choose_grid(points, shape, coarse)
        transform = WaveletTransform(coarse, levels, check_basis(basis))
        self._set(shape=transform.shapes[-1], coarse=coarse, levels=levels, basis=basis)
        self._set(
            transform=transform, coupled_levels=choose_coupled(transform.sizes, coupled_levels)
        )

    def __repr__(self) -> str:
        return (
            f"Wavelet(shape={self.shape}, coarse={self.coarse}, "
            f"coupled_levels={self.coupled_levels}, basis={self.basis!r})"
        )

    @property
    def n_basis(self) -> int:
        """N, the number of nodes and of basis functions."""
        return self.transform.size

    @property
    def n_coupled(self) -> int:
        """The width of the coupled block H₀₀."""
        return self.transform.sizes[self.coupled_levels]

    @property
    def axes(self) -> list[Array]:
        """The nodes' coordinates along each axis: for `Fit.predict_grid`, or if projected in km."""
        return self._centres(self.shape)

    @property
    def points(self) -> Array:
        """The nodes, (N, d), in the C order that flattened fields use."""
        return grid_points(self.axes)

    def analyze(self, fields: Any, *, transpose: bool = False) -> Array:
        """W⁻¹, or its transpose, applied to (..., N) or (..., *shape). The result is (..., N)."""
        columns, batch = self._columns("fields", fields)
        return self.transform.analyze(columns, transpose).T.reshape(*batch, -1)

    def synthesize(self, coefficients: Any, *, transpose: bool = False) -> Array:
        """W, or its transpose, applied as in `analyze`. Coefficients run from coarse to fine."""
        columns, batch = self._columns("coefficients", coefficients)
        return self.transform.synthesize(columns, transpose).T.reshape(*batch, -1)

    def refine(self, fields: Any, times: int = 1) -> xr.DataArray:
        """Fields on the grid, evaluated on one 2^times as fine, with no new W-detail."""
        columns, batch = self._columns("fields", fields)
        size = columns.size * 2.0 ** (self.dim * min(as_count("times", times), 200))
        require_memory(16 * size + 100 * size / columns.shape[1], "The finer grid", "Refine less.")
        shape, steps = (
            self.shape,
            WaveletTransform(self.coarse, self.levels, "w"),
        )  # its filter is centred
        for _ in range(times):
            columns = steps.subdivision(shape) @ columns
            shape = tuple(2 * n for n in shape)
        dims = getattr(self._aligned(fields), "dims", [f"dim_{i}" for i in range(len(batch))])[
            : len(batch)
        ]
        coords = dict(zip(self.frame.names, self._centres(shape), strict=True))
        return xr.DataArray(columns.T.reshape(*batch, *shape), coords, [*dims, *self.frame.names])

    def approximate(
        self,
        covariance: Any,
        *,
        decimation: float | None = None,
        threshold: float | None = None,
        taper: bool | None = None,
    ) -> sparse.csr_array:
        """The sparse root H of a given covariance, (N, N).

        Parameters
        ----------
        covariance : array_like of shape (N, N), or callable
            The covariance between `points`, or a function from an array of distances to theirs.
        decimation, threshold : float, optional
            Drop the coupled entries below this quantile of all their sizes, or below this size.
            The diagonal always stays.
        taper : bool, optional
            Take the sparse Cholesky root of a tapered block, in place of the symmetric root. The
            default does so beyond 2,500 coupled rows.
        """
        rule = _decimation(decimation, threshold)
        rooting = choose_rooting(self.transform, self.coupled_levels, taper)
        if callable(covariance):
            return self.stationary_root(covariance, rooting).decimated(*rule).matrix()
        matrix, n = as_finite("covariance", covariance), self.n_basis
        if matrix.shape != (n, n) or np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max():
            raise ValueError(
                f"covariance must be symmetric, of shape ({n}, {n}); got {matrix.shape}."
            )
        coupled, fine = dense_moments(self.transform, self.coupled_levels, matrix)
        return rooting.root(rooting.store(coupled), fine).decimated(*rule).matrix()

    def universal_mask(
        self,
        decimation: float = 0.97,
        *,
        nu: Sequence[float] = (0.5, 1.5, 4.0),
        ranges: Sequence[float] = (0.125, 0.25, 0.5, 0.75),
    ) -> sparse.csr_array:
        """The entries that any decimated root of a Matérn family keeps, as a boolean matrix.

        The Matérn's argument is distance / range, with `ranges` as shares of the longest side.
        """
        side, mask = np.ptp(self.bounds, axis=0).max(), sparse.eye_array(self.n_basis, dtype=bool)
        for smoothness, reach in product(nu, ranges):
            ls = reach * side * np.sqrt(2 * smoothness)
            root = self.approximate(
                lambda d, ls=ls, nu=smoothness: matern(d, ls=ls, nu=nu), decimation=decimation
            )
            mask = mask + (root != 0)
        return sparse.csr_array(mask)

    def estimate(
        self,
        fields: Any,
        *,
        decimation: float | None = None,
        threshold: float | None = None,
        mask: Any = None,
        smooth: bool = False,
        shrinkage: float = 0.0,
        center: bool = True,
        taper: bool | None = None,
    ) -> sparse.csr_array:
        """The root from complete fields on the grid, through the SVD. For gaps, use `fit`.

        Parameters
        ----------
        fields : array_like, (replicates, N) or (replicates, *shape)
        decimation, threshold, taper
            As for `approximate`.
        mask : sparse matrix, optional
            Keep only these coupled entries, such as those of `universal_mask`.
        smooth : bool
            Smooth each block of the diagonal levels, by an amount that GCV chooses.
        shrinkage : float
            From 0 to 1, the weight of the root of an exponential fitted to the variogram.
        center : bool
            Subtract each node's mean over the replicates.
        """
        rule, shrinkage = _decimation(decimation, threshold), as_share("shrinkage", shrinkage)
        columns, batch = self._columns("fields", fields)
        if len(batch) != 1 or batch[0] < 2:
            raise ValueError(
                f"fields must hold more than a single replicate along one axis, got {batch}."
            )
        columns = (columns - center * columns.mean(axis=1, keepdims=True)) / np.sqrt(
            batch[0] - center
        )
        if not columns.any():
            raise ValueError("fields do not vary, so there is no covariance to estimate.")
        rooting = choose_rooting(self.transform, self.coupled_levels, taper)
        root = rooting.sample_root(self.transform.analyze(columns), self.n_coupled)
        if smooth or shrinkage:
            y, ones = columns.T * np.sqrt(batch[0]), np.ones(self.n_basis)
            fitted = fit_stationary(self.points, y, ones, "variogram", 0.5, False)
            target = self.stationary_root(
                lambda d: fitted.covariance(d) + fitted.noise**2 * (d == 0), rooting
            )
            if smooth:
                root = Root(
                    root.coupled, smooth_fine_levels(self.transform, root.fine, target.fine)
                )
            root = root.shrunk(target, shrinkage)
        return (root if mask is None else root.masked(mask)).decimated(*rule).matrix()

    def covariance(
        self,
        X1: Any,
        X2: Any = None,
        *,
        root: Any,
        sigma: Any = 1.0,
        threshold: float = 0.0,
        softness: float = SOFTNESS,
    ) -> Array:
        """The field's dense covariance between two small sets of points, (n1, n2).

        `X2` defaults to `X1`. The parameters are those of `WaveletNormal`.
        """
        rooted = RootedWavelet(self, root, softness)
        return rooted.checked_covariance(
            X1, X2, rooted.constants({"sigma": sigma, "threshold": threshold})
        )

    @property
    def steps(self) -> Array:
        return np.ptp(self.bounds, axis=0) / np.subtract(self.shape, 1)

    @property
    def domain(self) -> Array:
        return self.bounds + np.outer([-0.5, 0.5], self.steps)

    def _centres(self, shape: tuple[int, ...]) -> list[Array]:
        """The centres of the cells, when the domain is divided into this shape."""
        sides = zip(*self.domain, shape, strict=True)
        return [low + (high - low) * (np.arange(n) + 0.5) / n for low, high, n in sides]

    def nearest_nodes(self, points: Array) -> Array:
        index = np.floor((points - self.bounds[0]) / self.steps + 0.5 + 1e-9).astype(int)
        return np.ravel_multi_index(tuple(index.T), self.shape, mode="clip")

    def basis_at(self, points: Array) -> sparse.csr_array:
        return self.transform.rows(self.nearest_nodes(points))

    def _aligned(self, value: Any) -> Any:
        """A labelled field with the grid's axes last, each ascending."""
        if not isinstance(value, xr.DataArray) or not set(self.frame.names) <= set(value.dims):
            return value
        return value.sortby([n for n in self.frame.names if n in value.coords]).transpose(
            ..., *self.frame.names
        )

    def _columns(self, name: str, value: Any) -> tuple[Array, tuple[int, ...]]:
        """As (N, k), and the shape of the leading axes."""
        array = as_finite(name, self._aligned(value))
        for trailing in self.shape, (self.n_basis,):
            if array.shape[-len(trailing) :] == trailing and array.size:
                return array.reshape(-1, self.n_basis).T, array.shape[: -len(trailing)]
        raise ValueError(
            f"{name} must end in {self.shape} or ({self.n_basis},), got {array.shape}."
        )

    def stationary_root(
        self,
        covariance: Callable[[Array], Array],
        rooting: Rooting,
        surface: Callable[[Array], Array] | None = None,
    ) -> Root:
        deviation = (lambda shape: surface(grid_points(self._centres(shape)))) if surface else None
        coupled, fine = stationary_moments(
            self.transform, self.coupled_levels, self.steps, covariance, deviation
        )
        return rooting.root(rooting.store(coupled), fine)

    def field(self, data: Data, settings: Settings, rng: np.random.Generator) -> RootedWavelet:
        return learn(self, data, settings, rng).using(settings.engine)

    def for_noise_levels(
        self, data: Data, settings: Settings, rng: np.random.Generator
    ) -> RootedWavelet:
        if "root" in settings.fixed or (data.levels is not None and blends(self, data, settings)):
            return self.field(data, settings, rng)
        return unlearned(self, data, settings)


def _decimation(decimation: Any, threshold: Any) -> tuple[float | None, float | None]:
    if decimation is not None and threshold is not None:
        raise ValueError("Give decimation or threshold, not both.")
    if threshold is not None:
        NON_NEGATIVE.check("threshold", as_finite("threshold", threshold))
    return None if decimation is None else as_share("decimation", decimation), threshold
