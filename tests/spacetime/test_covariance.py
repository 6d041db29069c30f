import numpy as np
import pytest
from scipy import integrate, special

from bayesmr import spacetime
from bayesmr.geometry.points import grid_points
from bayesmr.spacetime import GeneralSpaceTime, SpaceTimeMatern, evidence
from bayesmr.spacetime.models import SpaceTime

GENERAL = GeneralSpaceTime(2, 2.5, 0.7, 1.2, 1.3, 1.5, 0.8, 0.9, 0.4, 0.6, 0.8)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("separability", [0, 1])
def test_the_quadrature_matches_the_closed_forms(separability, dim):
    model, lags = SpaceTimeMatern(2, 3, 0.5, 1.8, separability), np.array([0, 0.1, 1, 3, 10])
    distances = np.linspace(0, 20, 400)[:, None]  # enough to be tabulated
    numeric = SpaceTime._correlation(model, distances, lags, dim)
    np.testing.assert_allclose(model.covariance(distances, lags, dim), 4 * numeric, atol=1e-7)


@pytest.mark.parametrize(
    ("model", "base"),
    [
        (
            SpaceTimeMatern(2, 1.5, 0.8, 3.0, 0.3),
            lambda w, t: 1 + (1.5 * w) ** 2 + (0.8 * t) ** 2 + 0.3 * (1.2 * w * t) ** 2,
        ),
        (
            GENERAL,
            lambda w, t: (
                0.7 * (1.44 + w**2) ** 1.3
                + 1.5 * (0.64 + t**2) ** 0.9
                + 0.4 * (0.36 + (w * t) ** 2) ** 0.8
            ),
        ),
    ],
    ids=["equation 51", "equation 56"],
)
def test_the_density_is_its_formula_and_integrates_to_the_covariance(model, base):
    w, t = np.ogrid[0:50:601j, 0:50:601j]
    density = model.density(w, t)
    ratio = density * base(w, t) ** model.exponent
    np.testing.assert_allclose(ratio, ratio[0, 0])
    for r, u in (0, 0), (0.7, 0), (0.5, 1.2):
        inner = integrate.simpson(density * np.cos(t * u) * w * special.j0(w * r), x=t[0])
        total = 4 * np.pi * integrate.simpson(inner, x=w[:, 0])
        assert total == pytest.approx(model.covariance(r, u), rel=2e-3)


def test_a_mixture_of_space_time_models_draws_its_covariance():
    mixture = spacetime.Mixture([SpaceTimeMatern(1, 1, 2, 2, 1), GENERAL], [[0, 0], [2, 1]], 3.0)
    truth = mixture.covariance(grid_points([2.0 * np.arange(3), np.arange(3.0), np.arange(2.0)]))
    draws = mixture.simulate((3, 3, 2), (2, 1, 1), draws=1000, random_seed=0).reshape(1000, -1)
    white = np.linalg.solve(np.linalg.cholesky(truth), draws.T)
    assert np.abs(white @ white.T / 1000 - np.eye(18)).max() < 0.15


@pytest.mark.parametrize("scale", [0.7, 5.0])
def test_the_coherence_test_holds_its_level_and_has_power(scale):
    def pvalues(separability, draws):
        model = SpaceTimeMatern(2, scale, scale, 2, separability)
        cubes = 5 + model.simulate((40, 8, 8), draws=draws, random_seed=0)
        tests = (
            spacetime.separability_test(c, simulations=59, random_seed=i)
            for i, c in enumerate(cubes)
        )
        return np.array([test.pvalue for test in tests])

    null = pvalues(1, 150)
    assert 0.02 <= np.mean(null <= 0.05) <= 0.09
    assert np.mean(pvalues(0, 10) <= 0.05) >= 0.5


def test_each_region_gets_its_own_probability():
    halves = [SpaceTimeMatern(2, 1, 1, 2, e).simulate((24, 8, 8), random_seed=0) for e in (1, 0)]
    regions = np.repeat(["land", "water"], 8)[:, None].repeat(8, axis=1)
    table = spacetime.separability_probability(5 + np.concatenate(halves, 1), regions).summary()
    assert table["probability"]["water"] < 0.01 < 0.99 < table["probability"]["land"]


def test_laplace_agrees_with_importance_sampling():
    values = SpaceTimeMatern(2, 1, 1, 2, 0).simulate((16, 10, 10), random_seed=0)
    likelihood, top = evidence.posterior_mode(values, np.ones(3), False, False)
    names, root = list(top.params)[:4], np.linalg.cholesky(np.linalg.inv(top.information))
    centre = np.log([evidence.prior_centre(values, np.ones(3), False)[n][0] for n in names])
    weights = []
    for z in np.random.default_rng(0).normal(size=(150, 4)):
        at = np.log([top.params[n][0] for n in names]) + root @ z
        params = top.params | dict(zip(names, np.exp(at)[:, None], strict=True))
        prior = -np.sum((at - centre) ** 2) / 2 / 1.5**2 - 4 * np.log(1.5)
        weights.append(likelihood.value(sum(likelihood.terms(params))) + prior + z @ z / 2)
    sampled = special.logsumexp(weights) - np.log(150) + np.log(np.diag(root)).sum()
    assert evidence.log_evidence(top) == pytest.approx(sampled, abs=0.3)


CUBE = np.random.default_rng(0).normal(size=(30, 8, 8))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SpaceTimeMatern(separability=1.5), "separability must be from 0 to 1"),
        (lambda: SpaceTimeMatern(exponent=1.4).simulate((4, 4, 4)), "must exceed 1.5 in 2 dim"),
        (lambda: GeneralSpaceTime(space_power=0.2), "must exceed 3 "),
        (lambda: spacetime.separability_test(CUBE[:12]), "at least 21 × 6 × 6"),
        (lambda: spacetime.separability_test(np.where(CUBE > 2, np.nan, CUBE)), "no NaN"),
        (
            lambda: spacetime.separability_probability(CUBE, np.eye(8).cumsum(0)[:4]),
            "a label to each",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
