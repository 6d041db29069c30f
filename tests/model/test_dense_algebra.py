"""A model with every kind of term against dense algebra, with each solver."""

import pickle

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayesmr as bmr
from bayesmr.common.compat import from_groups
from bayesmr.inference import assembly
from bayesmr.inference.coordinates import Coordinates
from bayesmr.inference.objective import Objective
from bayesmr.pymc.graphs import interpret
from tests import cases, dense
from tests.model import reference
from tests.model.reference import DATA, FORMULA, NEW, Dense
from tests.solvers.exactly import use_every_neighbour

WEIGHTS = np.random.default_rng(2).uniform(0.5, 2, len(DATA))


def arbitrary(model):
    """Some value for every parameter."""
    free = assembly.assemble(model._data, bmr.Model("v ~ 1", DATA).fit("ml").settings, None).free
    rng = np.random.default_rng(3)
    return {
        p.name: p.range.from_free(p.range.to_free(p.start) + rng.normal(0, 0.3, p.start.shape))
        for p in free
    }


SOLVERS = {
    "dense": "DenseSum",
    "a few knots": "InverseCholesky",
    "every place a knot": "InverseCholesky",
    "lattice": "Sum",
}


@pytest.fixture(scope="module", params=SOLVERS)
def made(request):
    lattice = bmr.Lattice(DATA[["x", "y"]], 3, 2, buffer=2) if request.param == "lattice" else None
    model = bmr.Model(FORMULA, DATA, weights=WEIGHTS, structure=lattice)
    params = arbitrary(model)
    with pytest.MonkeyPatch.context() as patch:
        if "knot" in request.param:
            use_every_neighbour(patch, len(DATA), 6 if "few" in request.param else len(DATA))
        fit = model.fit("ml", fixed=params)
        assert type(fit.additive.solver).__name__ == SOLVERS[request.param]
        yield fit, fit.estimated, Dense(fit, fit.estimated, WEIGHTS)


def test_log_density_and_coefficients(made):
    fit, params, truth = made
    assert_allclose(fit.additive.at({}).terms.sum(), truth.restricted(), rtol=1e-10)
    assert_allclose(fit.beta[truth.flat], dense.gls(truth.C, truth.F, truth.r)[0], rtol=1e-8)
    C = (truth.K + np.diag(truth.noise))[np.ix_(truth.seen, truth.seen)]
    expected = stats.multivariate_normal(truth.Z[truth.seen] @ fit.beta, C).logpdf(truth.r)
    assert_allclose([fit.loglik, *fit.log_density(DATA["v"])], expected, rtol=1e-10)
    assert set(params) <= set(fit.params)


def test_gradient(made):
    fit, params, _ = made
    found, rng = fit.additive.at({}).gradient(np.ones(1)), np.random.default_rng(0)
    for name, value in params.items():
        step = 2e-3 * rng.uniform(0.5, 1, value.shape) * np.minimum(np.abs(value).max(), 1)
        heights = [
            Dense(fit, {**params, name: value + k * step}, WEIGHTS).restricted()
            for k in (-2, -1, 1, 2)
        ]
        assert_allclose(
            np.sum(found[name] * step),
            np.dot(heights, [1, -8, 8, -1]) / 12,
            1e-8,
            1e-11,
            err_msg=name,
        )


@pytest.mark.parametrize("chunk", [100, 3])
def test_predictions_and_leave_one_out(made, chunk, monkeypatch):
    for name in "solvers.sum.CHUNK", "solvers.sum._MOST_KEPT", "solvers.system._SHARD":
        monkeypatch.setattr(f"bayesmr.{name}", chunk)
    fit, _, truth = made
    (mean, covariance), found = truth.krige(), fit.predict(NEW)
    assert_allclose(found["mean"], mean + truth.offset[truth.new], rtol=1e-8)
    assert_allclose(found["sd"] ** 2, covariance.diagonal(), rtol=1e-8)
    assert_allclose(found["sd_obs"] ** 2, covariance.diagonal() + truth.noise[truth.new], rtol=1e-8)
    mean, variance = dense.leave_one_out(truth.C, truth.F, truth.r)
    loo = fit.leave_one_out().isel(point=truth.seen)
    assert_allclose(
        [loo["mean"] - truth.offset[truth.seen], loo["sd"] ** 2], [mean, variance], rtol=1e-8
    )


def test_draws_and_areas(made):
    fit, _, truth = made
    mean, covariance = truth.krige()
    mean = mean + truth.offset[truth.new]
    dense.assert_draws_match(fit.simulate(NEW, 4000, random_seed=0).values, mean, covariance)
    draws = fit.simulate(NEW, 4000, conditional=False, random_seed=0).values
    trend = (truth.Z @ fit.beta + truth.offset)[truth.new]
    dense.assert_draws_match(draws, trend, truth.K[np.ix_(truth.new, truth.new)])
    areas = np.random.default_rng(0).random((2, len(NEW)))
    found = fit.predict(NEW, support=areas)
    assert_allclose(
        [found["mean"], found["sd"] ** 2],
        [areas @ mean, np.diag(areas @ covariance @ areas.T)],
        1e-8,
    )


def test_contributions(made):
    fit, _, truth = made
    found = fit.contributions(NEW)
    assert_allclose(found["mean"].sum("term"), fit.predict(NEW)["mean"], rtol=1e-9)
    nothing = np.zeros((len(NEW), truth.F.shape[1]))
    straight, slope = nothing.copy(), nothing.copy()
    for design, column in (straight, -1), (slope, -4):
        design[:, column] = truth.Z[truth.new, column] - truth.Z[truth.seen, column].mean()
    expected = {
        name: truth.krige(truth.parts[name], nothing)
        for name in ("(1 | g)", "(0 + a | g)", "field(x, y, by=a)")
    }
    expected |= {
        "s(t)": truth.krige(truth.parts["s(t)"], straight),
        "log(w)": truth.krige(0 * truth.K, slope),
    }
    for name, (mean, covariance) in expected.items():
        own = found.sel(term=name)
        assert_allclose(
            [own["mean"], own["sd"] ** 2], [mean, covariance.diagonal()], 1e-8, 1e-10, err_msg=name
        )
    assert_allclose(found["sd"].sel(term="(1 | g)")[1], fit.params["group_g_sigma"])  # a new group


def test_it_survives_saving_and_pickling(made, tmp_path):
    fit = made[0]
    for other in bmr.load(fit.save(tmp_path / "fit.nc")), pickle.loads(pickle.dumps(fit)):
        xr.testing.assert_allclose(other.predict(NEW), fit.predict(NEW), rtol=1e-10)
        assert repr(other) == repr(fit)


def test_the_average_information(made):
    """½ uⱼᵀPuₖ, with uⱼ the change in the covariance times Pr."""
    fit, params, truth = made
    rng = np.random.default_rng(1)
    nearby = [
        {n: v * (1 + 1e-6 * rng.normal(size=v.shape)) for n, v in params.items()} for _ in range(3)
    ]
    if (
        type(fit.additive.solver).__name__ == "InverseCholesky"
    ):  # it takes a surface as locally level
        nearby = [p | {n: v for n, v in params.items() if "sigma_slopes" in n} for p in nearby]
    inverse = np.linalg.inv(truth.C)
    P = inverse - inverse @ truth.F @ dense.gls(truth.C, truth.F, truth.r)[1] @ truth.F.T @ inverse
    u = np.array([(Dense(fit, p, WEIGHTS).C - truth.C) @ P @ truth.r for p in nearby])
    expected = u @ P @ u.T / 2
    assert_allclose(fit.additive.at({}).information(nearby), expected, atol=1e-4 * expected.max())


def test_pymc_has_the_same_density_and_predicts_from_a_table():
    model = bmr.Model(FORMULA, DATA, weights=WEIGHTS)
    params = arbitrary(model)
    fit, held = model.fit("ml", fixed=params), {n: v for n, v in params.items() if n != "sigma"}
    with model.to_pymc(fixed=held, priors={"sigma": pm.HalfNormal.dist(2.0)}) as built:
        height = interpret(built.value_vars, built.observedlogp)(np.log(params["sigma"]))
        posterior = xr.Dataset({"sigma": (("chain", "draw"), [[params["sigma"]]])})
        xr.testing.assert_allclose(
            bmr.predict(from_groups({"posterior": posterior}), NEW), fit.predict(NEW)
        )
    assert_allclose(height, Dense(fit, params, WEIGHTS).restricted(), rtol=1e-10)


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("field", ["x", "x, y", "x, y, t", "lon, lat"])
def test_the_optimisers_gradient_with_a_transform_and_priors(field, restricted):
    table = DATA.assign(
        lon=80 * DATA["x"] - 960, lat=40 * DATA["y"], v=DATA["v"].clip(2, 5) - 2.5 * restricted
    )
    model = bmr.Model(f"v ~ a + field({field})", table)
    free = assembly.assemble(model._data, bmr.Model("v ~ 1", DATA).fit("ml").settings, None)
    height, rng = Objective(free, Coordinates(free), restricted), np.random.default_rng(0)
    point = height.coordinates.start + rng.normal(0, 0.2, height.coordinates.start.size)
    assert_allclose(height(point)[1], dense.gradient(height.value, point), 1e-5, 1e-6)


@pytest.mark.parametrize(("power", "shift"), [(0.4, 0.0), (-0.5, 0.0), (0.0, 0.0), (0.5, -2.5)])
def test_a_transform_is_scipys_and_predictions_are_in_the_datas_units(power, shift):
    table = DATA.dropna().assign(v=lambda t: t["v"] + shift)
    y, formula = table["v"].to_numpy(), "v ~ a + field(x, y, stationary=True)"
    if shift:
        centre, unit = np.median(y), y.std()
        z = centre + unit * stats.yeojohnson((y - centre) / unit, power)
        jacobian = (power - 1) * np.sum(np.sign(y - centre) * np.log1p(abs(y - centre) / unit))
    else:
        z, jacobian = stats.gmean(y) * (1 + stats.boxcox(y / stats.gmean(y), power)), 0.0
    params = {"sigma": 0.8, "kappa": 1.0, "nu": 1.2, "noise": 0.5}
    fit = bmr.Model(formula, table).fit("ml", fixed=params | {"power": power})
    plain = bmr.Model(formula, table.assign(v=z), transform=None).fit("ml", fixed=params)
    assert_allclose(fit.loglik, plain.loglik + jacobian)
    assert_allclose(fit.leave_one_out()["pit"], plain.leave_one_out()["pit"])

    whole, found = fit.predictive(NEW[:1]), fit.predict(NEW[:1]).isel(point=0)
    grid = np.linspace(-10 if shift else 1e-9, 40, 4001)
    density = np.exp(fit.predictive(NEW.iloc[[0] * grid.size]).log_density(grid).values)
    moments = [integrate.simpson(density * grid**k, x=grid) for k in range(3)]
    assert_allclose(
        moments, [1, found["mean"], found["mean"] ** 2 + found["sd_obs"] ** 2], 1e-4, 1e-5
    )
    upper = whole.quantile(0.8, noise=True).item()
    assert_allclose(integrate.trapezoid(density * (grid > upper), grid), 0.2, atol=3e-3)
    draws = fit.simulate(NEW[:1], 20_000, random_seed=0).values
    assert_allclose([draws.mean(), draws.std()], [found["mean"], found["sd"]], 0.02, 0.01)
    assert_allclose(np.mean(draws > whole.quantile(0.9).item()), 0.1, atol=0.01)
    assert_allclose(whole.exceedance(whole.quantile(0.9).item()), 0.1, atol=1e-3)


@pytest.mark.parametrize("nu", [0.5, 1.0, 1.5, 2.5])
def test_the_stationary_field_is_nearly_matern(nu):
    fixed = {"sigma": 2.0, "kappa": 0.8, "nu": nu, "noise": 1.0}
    fit = bmr.Model("v ~ field(x, y, stationary=True)", DATA, transform=None).fit("ml", fixed=fixed)
    points = reference.POINTS
    distance, length = reference.cdist(points, points), fit.field.extent / 10 / 0.8
    expected = dense.matern(distance, length * np.sqrt(2 * nu), nu)
    assert_allclose(fit.covariance(points) / 4, expected, atol=0.02 * max(nu, 1))


@pytest.mark.parametrize("observed", ["LatticeNormal", "TaperedNormal", "WaveletNormal"])
def test_noise_may_be_a_vector(observed):
    case = cases.get({"L": "lattice 2d", "T": "taper 1d", "W": "wavelet 2d"}[observed[0]])
    noise, y = np.random.default_rng(0).uniform(0.3, 1, len(case.X)), case.y(replicates=True)[:3]
    with pm.Model() as model:
        level = pm.Flat("level", shape=noise.size)
        arguments = case.params | case.constants | case.options | {"noise": level}
        getattr(bmr, observed)(
            "y", case.structure, case.X, mu=2.0, weights=case.weights, observed=y, **arguments
        )
        posterior = from_groups(
            {"posterior": xr.Dataset({"level": (("chain", "draw", "i"), [[noise]])})}
        )
        found = bmr.predict(posterior, case.X_new, noise=2 * level[: len(case.X_new)])
        with pytest.warns(UserWarning, match="give noise"):
            assert "sd_obs" not in bmr.predict(posterior, case.X_new)
        with pytest.raises(ValueError, match="give noise"):
            bmr.predictive(posterior, case.X_new).quantile(0.5, noise=True)
    assert_allclose((found["sd_obs"] ** 2 - found["sd"] ** 2)[0], 4 * noise[: len(case.X_new)] ** 2)
    value, slopes = interpret(model.value_vars, [model.logp(), model.dlogp()])(noise)

    def truth(at):
        return np.sum(dense.log_density(case.covariance(noise=at), y, 2.0))

    assert_allclose(value, truth(noise), rtol=1e-9)
    assert_allclose(slopes, dense.gradient(truth, noise), 1e-5, 1e-6)
