"""The public distributions."""

from typing import Any

import numpy as np

from bayesmr.common.ranges import NON_NEGATIVE, Rule, check_constants
from bayesmr.lattice.base import LatticeBase, require_lattice
from bayesmr.model.rows import Rows
from bayesmr.pymc.arguments import as_tensor, constant_data
from bayesmr.pymc.distribution import GaussianDistribution
from bayesmr.pymc.sparse_input import precision_term
from bayesmr.taper.covariance import OPTIONAL
from bayesmr.taper.structure import Taper
from bayesmr.wavelet.options import SOFTNESS
from bayesmr.wavelet.rooted import RootedWavelet
from bayesmr.wavelet.structure import Wavelet


def _require(structure: Any, kind: type) -> None:
    if not isinstance(structure, kind):
        name, received = kind.__name__, type(structure).__name__
        raise TypeError(f"{name.lower()} must be a bmr.{name}, got {received}.")


class LatticeNormal(GaussianDistribution):
    """Noisy observations of a lattice field, with the field integrated out.

    y = mu + design · β + field(X) + noise. The value is (n,) or (replicates, n). Replicates have
    independent fields. NaN in `observed` is marginalised, never imputed. Every tensor_like
    parameter may be a random variable, and has an exact gradient.

    Parameters
    ----------
    lattice : Lattice or SphereLattice
    X : array_like, shape (n, d)
        The locations, inside the lattice. They may repeat.
    mu : tensor_like, scalar, (n,) or (replicates, n)
        The mean.
    sigma : tensor_like
        The field's standard deviation, if the lattice is normalised.
    kappa : tensor_like, scalar or (levels,)
        The inverse range. In two dimensions a level's correlation reaches about √8 / κ spacings.
    alpha : tensor_like, shape (levels,)
        Each level's share of the variance. A constant must sum to 1; a variable is used as it is.
    nu : tensor_like
        In place of `alpha`, the smoothness: αₗ ∝ 2^(−2νl).
    anisotropy : tensor_like, shape (2,)
        For an anisotropic lattice, (u, v). An autoregression with the ratio R of ranges, the long
        one at the angle θ, has (R − 1/R) / 2 times (cos 2θ, sin 2θ).
    sar : tensor_like, shape (levels, 3, 3) or (n_basis, 3, 3)
        In place of `kappa` and `anisotropy`, the rows of B for each level or node: the weights at
        the offsets −1, 0 and 1 along each of the d axes. A singular B has the log-density -inf.
    kappa_slopes, sigma_slopes, alpha_slopes, anisotropy_slopes : tensor_like
        For a nonstationary lattice, whose attribute ``nonstationary`` gives their shapes.
    detail : tensor_like
        If ``Lattice(X)`` added finer levels among crowded locations, the log of each one's variance
        over what `nu` implies. The default is 0. `alpha`, `sar` or `support` leaves them out.
    support : sparse matrix, shape (observations, n)
        Each observation is this row times the field at `X`, such as an average over an area.
        Then `mu`, `weights` and `design` have one row for each observation.
    noise : tensor_like, scalar or (n,)
        The standard deviation of the noise. It must be positive.
    weights : array_like, shape (n,)
        Observation i has the noise variance ``noise**2 / weights[i]``.
    design : array_like, shape (n, p)
        Regressors whose coefficients β are integrated out, which leaves the sampler fewer
        variables. It still records them, as ``{name}_beta``. Replicates share β, so only the
        sum of their log-densities has a meaning.
    beta_sd : tensor_like, scalar or (p,)
        With `design`, the prior β ~ N(0, beta_sd²). ``numpy.inf`` is flat, and has no draws.
    engine : {"auto", "builtin", "cholmod"}
        The sparse Cholesky factorisation to use.

    References
    ----------
    Nychka, Bandyopadhyay, Hammerling, Lindgren and Sain (2015), "A multi-resolution Gaussian
    process model for the analysis of large spatial data sets".

    Examples
    --------
    >>> X = np.linspace(0, 1, 60)
    >>> y = np.sin(6 * X) + 0.1 * np.random.default_rng(0).normal(size=60)
    >>> with pm.Model() as model:
    ...     scales = {name: pm.Exponential(name, 1) for name in ("sigma", "noise")}
    ...     _ = bmr.LatticeNormal("y", bmr.Lattice(X, 5, 2), X, kappa=1, nu=2, observed=y, **scales)
    ...     idata = bmr.sample(150, random_seed=0)
    >>> round(float(idata["posterior"]["noise"].mean()), 1)  # the truth is 0.1
    0.1
    """

    @classmethod
    def dist(
        cls,
        lattice: LatticeBase,
        X: Any,
        *,
        mu: Any = 0.0,
        sigma: Any,
        kappa: Any = None,
        alpha: Any = None,
        nu: Any = None,
        anisotropy: Any = None,
        sar: Any = None,
        kappa_slopes: Any = None,
        sigma_slopes: Any = None,
        alpha_slopes: Any = None,
        anisotropy_slopes: Any = None,
        detail: Any = None,
        support: Any = None,
        noise: Any,
        weights: Any = None,
        design: Any = None,
        beta_sd: Any = None,
        engine: str = "auto",
        **kwargs: Any,
    ) -> Any:
        lattice = require_lattice(lattice) if support is None else require_lattice(lattice).plain()
        lattice, params = lattice.arrange(
            sigma=sigma, kappa=kappa, alpha=alpha, nu=nu, anisotropy=anisotropy, sar=sar,
            kappa_slopes=kappa_slopes, sigma_slopes=sigma_slopes, alpha_slopes=alpha_slopes,
            anisotropy_slopes=anisotropy_slopes, detail=detail,
        )  # fmt: skip
        rows, params = Rows.at(lattice.inside("X", X), weights, support), {**params, "noise": noise}
        return cls._from_term(
            lattice.using(engine), rows, mu, params, design, beta_sd, engine, **kwargs
        )


class WaveletNormal(GaussianDistribution):
    """Noisy observations of a field with the covariance WHHᵀWᵀ, which is integrated out.

    H is `root`, thresholded and scaled. Each replicate's missing values are marginalised. `mu`,
    `entries`, `threshold`, `sigma`, `noise` and `beta_sd` may be random variables.

    Do not score a root on the replicates that it was estimated from: the likelihood then rewards
    every entry, and the threshold's posterior collapses to zero.

    Parameters
    ----------
    wavelet : Wavelet
    X : array_like, shape (n, d)
        The locations, on the wavelet's grid.
    root : sparse matrix, shape (N, N)
        From `Wavelet.approximate`, `Wavelet.estimate`, or a fit's ``params["root"]``.
    entries : tensor_like, shape (root.nnz,)
        Values that replace the root's stored entries, row by row with ascending columns, as in
        ``root.data`` of the roots above.
    threshold : tensor_like
        τ. An entry h off the diagonal is multiplied by sigmoid((log|h| − log τ) / softness).
    softness : float
        0 is the hard rule, |h| ≥ τ. Then τ has no gradient, and samplers step without one.
    sigma : tensor_like, scalar or (levels + 1,)
        A factor on H, or on its rows of each level, coarsest first.
    noise : tensor_like, scalar or (n,)
        The standard deviation of the noise. It may be 0 if the covariance stays non-singular.
    mu, weights, design, beta_sd
        As for `LatticeNormal`.
    engine : {"auto", "builtin", "cholmod"}
        The sparse Cholesky factorisation to use. Up to 2,500 locations "auto" is dense, which is
        faster there.

    References
    ----------
    Nychka, Wikle and Royle (2002), "Multiresolution models for nonstationary spatial covariance
    functions"; and for EM, Matsuo, Nychka and Paul (2011).

    Examples
    --------
    >>> X = np.linspace(0, 1, 32)
    >>> root = (wavelet := bmr.Wavelet(X)).approximate(4 * np.exp(-abs(X[:, None] - X) / 0.3))
    >>> values = bmr.WaveletNormal.dist(wavelet, X, root=root, noise=0.1)
    >>> round(float(pm.draw(values, 500, random_seed=0).std()))
    2
    """

    @classmethod
    def dist(
        cls,
        wavelet: Wavelet,
        X: Any,
        *,
        root: Any,
        mu: Any = 0.0,
        entries: Any = None,
        threshold: Any = 0.0,
        softness: float = SOFTNESS,
        sigma: Any = 1.0,
        noise: Any,
        weights: Any = None,
        design: Any = None,
        beta_sd: Any = None,
        engine: str = "auto",
        **kwargs: Any,
    ) -> Any:
        _require(wavelet, Wavelet)
        if as_tensor(root) is not None:
            raise TypeError("root must be a constant. To make its values random, give entries.")
        rooted = RootedWavelet(wavelet, root, softness).using(engine)
        rows = Rows.at(rooted.inside("X", X), weights)
        params = {"sigma": sigma, "threshold": threshold, "noise": noise}
        params |= {} if entries is None else {"entries": entries}
        if as_tensor(noise) is None and entries is None:
            # No scale or soft gate makes a singular root regular, so this is bad input.
            rule = Rule(NON_NEGATIVE, ((), (len(rows),)))
            variance = (
                check_constants({"noise": rule}, {"noise": constant_data(noise)})["noise"] ** 2
            )
            plain = rooted.constants({"sigma": 1.0, "threshold": 0.0})
            plain["noise"] = np.sqrt(variance)
            rooted.alone(rows, engine).gaussian(plain, variance / rows.weights)
        return cls._from_term(rooted, rows, mu, params, design, beta_sd, engine, **kwargs)


class TaperedNormal(GaussianDistribution):
    """Noisy observations of a field with the covariance σ² Matérn(s, t) T(s, t).

    The value is (n,) or (replicates, n), and NaN in `observed` is marginalised. Every numeric
    parameter but `weights` and `design` may be a random variable, and has a gradient.

    Parameters
    ----------
    taper : Taper
    X : array_like, shape (n, d)
        The locations. They may repeat.
    sigma : tensor_like
        The field's standard deviation.
    ls, nu : tensor_like
        The Matérn's length scale and smoothness, as in `matern`. It is fastest for a constant ν of
        0.5, 1.5 or 2.5.
    bandwidth : tensor_like, optional
        The default is the taper's. Beyond the taper's ``max_bandwidth`` the log-density is -inf.
        The data usually ask for a longer taper, so its prior has to carry the cost.
    strength : tensor_like, optional
        Of the warp, from 0 to 1. The default is the taper's. A random one needs a pattern that
        covers every strength, which is slower.
    noise : tensor_like, scalar or (n,)
        The standard deviation of the noise. It must be positive.
    mu, weights, design, beta_sd, engine
        As for `LatticeNormal`.

    References
    ----------
    Anderes, Huser, Nychka and Coram (2013), "Nonstationary positive definite tapering on the
    plane".

    Examples
    --------
    >>> X = np.linspace(0, 1, 30)
    >>> values = bmr.TaperedNormal.dist(bmr.Taper(X, 5), X, sigma=4.0, ls=0.1, nu=0.5, noise=3.0)
    >>> round(float(pm.draw(values, 500, random_seed=0).std()))  # the root of 16 + 9
    5
    """

    @classmethod
    def dist(
        cls,
        taper: Taper,
        X: Any,
        *,
        mu: Any = 0.0,
        sigma: Any,
        ls: Any,
        nu: Any,
        bandwidth: Any = None,
        strength: Any = None,
        noise: Any,
        weights: Any = None,
        design: Any = None,
        beta_sd: Any = None,
        engine: str = "auto",
        **kwargs: Any,
    ) -> Any:
        _require(taper, Taper)
        bandwidth = taper.bandwidth if bandwidth is None else bandwidth
        strength = taper.strength if strength is None else constant_data(strength)
        params = {"sigma": sigma, "ls": ls, "nu": nu, "bandwidth": bandwidth, "strength": strength}
        free = [name for name in OPTIONAL if as_tensor(params[name]) is not None]
        field, rows = (
            taper.tapered(free, strength).using(engine),
            Rows.at(taper.inside("X", X), weights),
        )
        return cls._from_term(
            field, rows, mu, {**params, "noise": noise}, design, beta_sd, engine, **kwargs
        )


class SparseNormal(GaussianDistribution):
    """A multivariate normal with a sparse precision matrix.

    The value is (n,) or (replicates, n), and NaN in `observed` is marginalised.

    Parameters
    ----------
    mu : tensor_like, scalar, (n,) or (replicates, n)
        The mean.
    tau : sparse matrix, or list of (coefficient, sparse matrix)
        The precision, symmetric with both triangles stored. It is a SciPy matrix; a PyTensor
        sparse variable whose pattern does not change; or, fastest when it is random, the terms of
        a sum Σ coefficient × matrix, with scalar tensors and SciPy matrices. Where a random one is
        not positive definite, the log-density is -inf.
    design, beta_sd, engine
        As for `LatticeNormal`.

    Examples
    --------
    >>> from scipy import sparse
    >>> values = bmr.SparseNormal.dist(tau=4 * sparse.eye_array(3))
    >>> float(pm.logp(values, np.zeros(3)).eval().round(3))  # three normals with the deviation 0.5
    -0.677
    """

    @classmethod
    def dist(
        cls,
        mu: Any = 0.0,
        *,
        tau: Any,
        design: Any = None,
        beta_sd: Any = None,
        engine: str = "auto",
        **kwargs: Any,
    ) -> Any:
        term, values = precision_term(tau, engine)
        rows = Rows.at(np.empty((term.size, 0)))
        return cls._from_term(term, rows, mu, {"tau": values}, design, beta_sd, engine, **kwargs)
