"""`LatticeGLM`."""

from typing import Any

from bayesmr.families.registry import SINGLE, as_trials, require_family
from bayesmr.lattice.base import LatticeBase, require_lattice
from bayesmr.model.rows import Rows
from bayesmr.pymc.distribution import FAMILY_PARAMETERS, GaussianDistribution

_MORE = (
    "anisotropy",
    "sar",
    "detail",
    *(f"{n}_slopes" for n in ("kappa", "sigma", "alpha", "anisotropy")),
)


class LatticeGLM(GaussianDistribution):
    """Counts, presences or amounts over a lattice field, which Laplace's method integrates out.

    The linear predictor is mu + design · β + field(X). The value is (n,), and NaN in `observed` is
    marginalised. Every tensor_like parameter may be random, and has the approximation's exact
    gradient. `predict`, `predictive` and `simulate` describe the expected value, in the data's
    units, and for a binomial that of one trial. `LatticeField` is the exact and far slower way.

    Parameters
    ----------
    lattice : Lattice or SphereLattice
    X : array_like, shape (n, d)
    family : str
        "bernoulli", "binomial", "poisson", "negative_binomial", "gamma", "tweedie" or "student_t".
    trials : int or array_like, shape (n,)
        For a binomial.
    mu : tensor_like, scalar or (n,)
        On the scale of the link. Add the log of any exposure to it.
    sigma, kappa, alpha, nu, design, beta_sd, engine
        As for `LatticeNormal`, whose ``anisotropy``, ``sar``, ``detail`` and slopes it also takes.
    dispersion : tensor_like
        The variance is μ + dispersion · μ² for a negative binomial, dispersion · μ² for a gamma,
        and dispersion · μ^power for a Tweedie.
    power : tensor_like
        A Tweedie's, from 1.01 to 1.99.
    noise, df : tensor_like
        The scale of Student's t, and its degrees of freedom, at least 2.5.

    References
    ----------
    The approximation is that of Tierney and Kadane (1986). For the lattice, see `Lattice`.

    Examples
    --------
    >>> X = np.linspace(0, 1, 30)
    >>> counts = bmr.LatticeGLM.dist(
    ...     bmr.Lattice(X, 4, 2), X, family="poisson", mu=1.0, sigma=1e-4, kappa=1.0, nu=0.5
    ... )
    >>> float(pm.logp(counts, np.zeros(30)).eval().round(2))  # with hardly any field, -30 e
    -81.55
    """

    @classmethod
    def dist(
        cls,
        lattice: LatticeBase,
        X: Any,
        *,
        family: str,
        trials: Any = None,
        mu: Any = 0.0,
        sigma: Any,
        kappa: Any = None,
        alpha: Any = None,
        nu: Any = None,
        dispersion: Any = None,
        power: Any = None,
        noise: Any = None,
        df: Any = None,
        design: Any = None,
        beta_sd: Any = None,
        engine: str = "auto",
        **kwargs: Any,
    ) -> Any:
        require_family(family, trials, SINGLE)
        more = {name: kwargs.pop(name, None) for name in _MORE}
        lattice, params = require_lattice(lattice).arrange(
            sigma=sigma, kappa=kappa, alpha=alpha, nu=nu, **more
        )
        points = lattice.inside("X", X)
        rows = Rows.at(points, None if trials is None else as_trials("trials", trials, len(points)))
        own = zip(FAMILY_PARAMETERS, (dispersion, power, noise, df), strict=True)
        params = {**params, **{name: value for name, value in own if value is not None}}
        return cls._from_term(
            lattice.using(engine),
            rows,
            mu,
            params,
            design,
            beta_sd,
            engine,
            family=family,
            **kwargs,
        )
