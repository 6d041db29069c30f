"""The public distributions."""

from typing import Any

from bayesmr.bayes.sparse_input import precision_family
from bayesmr.bayes.variable import GaussianDistribution
from bayesmr.common.checks import as_weights
from bayesmr.gaussian.structure import FieldFamily, Structure
from bayesmr.lattice.structure import Lattice


def _family(
    structure: Any, kind: type[Structure], X: Any, weights: Any, engine: str
) -> FieldFamily:
    if not isinstance(structure, kind):
        name, received = kind.__name__, type(structure).__name__
        raise TypeError(f"{name.lower()} must be a bmr.{name}, got {received}.")
    points = structure._inside("X", X)
    return structure._family(points, as_weights(weights, len(points)), engine)


class LatticeNormal(GaussianDistribution):
    """Noisy observations of a lattice field, with the field integrated out.

    y = mu + design · β + field(X) + noise. The value is (n,) or (replicates, n). Replicates have
    independent fields. NaN in `observed` is marginalised, never imputed. `mu`, `sigma`, `kappa`,
    `alpha`, `nu`, `noise` and `beta_sd` may be random variables, and have exact gradients.

    Parameters
    ----------
    lattice : Lattice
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
    noise : tensor_like
        The standard deviation of the noise. It must be positive.
    weights : array_like, shape (n,)
        Observation i has the noise variance ``noise**2 / weights[i]``.
    design : array_like, shape (n, p)
        Regressors whose coefficients β are integrated out, which leaves the sampler fewer
        variables. Replicates share β, so only the sum of their log-densities has a meaning.
    beta_sd : tensor_like, scalar or (p,)
        With `design`, the prior β ~ N(0, beta_sd²). ``numpy.inf`` is flat, and has no draws.
    engine : {"auto", "builtin", "cholmod"}
        The sparse Cholesky factorisation to use.
    """

    @classmethod
    def dist(
        cls,
        lattice: Lattice,
        X: Any,
        *,
        mu: Any = 0.0,
        sigma: Any,
        kappa: Any,
        alpha: Any = None,
        nu: Any = None,
        noise: Any,
        weights: Any = None,
        design: Any = None,
        beta_sd: Any = None,
        engine: str = "auto",
        **kwargs: Any,
    ) -> Any:
        family = _family(lattice, Lattice, X, weights, engine)
        params = {"sigma": sigma, "kappa": kappa, **lattice._select(alpha=alpha, nu=nu)}
        return cls._from_family(family, mu, {**params, "noise": noise}, design, beta_sd, **kwargs)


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
        family, values = precision_family(tau, engine)
        return cls._from_family(family, mu, {"tau": values}, design, beta_sd, **kwargs)
