"""bym2: against dense algebra, from every kind of neighbours, and through the files."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import integrate, sparse, stats

import bayesmr as bmr
from bayesmr.model import priors
from bayesmr.pymc.graphs import interpret
from bayesmr.results.districts import risks
from tests import dense, laws
from tests.commands.test_commands import run
from tests.model.test_families import QUIET, differences
from tests.solvers.exactly import use_every_neighbour

RNG = np.random.default_rng(0)
# A block of 4 × 5 squares, a chain of three, and an island.
CORNERS = np.array([*np.ndindex(4, 5), (7, 0), (7, 1), (7, 2), (9, 4)], float)
N, PARTS = len(CORNERS), [slice(0, 20), slice(20, 23), slice(23, 24)]
LINKED = np.abs(CORNERS[:, None] - CORNERS).max(axis=2) == 1
EDGES = np.vstack([np.argwhere(np.triu(LINKED)), [23, 23]])
TABLE = pd.DataFrame(CORNERS, columns=["x", "y"]).assign(id=range(N), a=RNG.normal(size=N))
TABLE["expected"] = RNG.gamma(4, 2, N)
TABLE["cases"] = RNG.poisson(TABLE["expected"] * np.exp(0.3 * (TABLE["x"] - 3) + 0.3 * TABLE["a"]))
MAP = gpd.GeoDataFrame(TABLE, geometry=shapely.box(*CORNERS.T, *(CORNERS.T + 1)), crs=28992)
COUNTS = "cases ~ a + offset(log(expected)) + bym2(id)"
GIVEN = {"bym2_id_sigma": 0.7, "bym2_id_phi": 0.6}


def shared():
    found = np.eye(N)
    for part in PARTS[:2]:
        own = np.linalg.pinv(np.diag(LINKED[part, part].sum(0)) - LINKED[part, part], 1e-10)
        found[part, part] = own / stats.gmean(own.diagonal())
    return found


def covariance(p):
    phi = p["bym2_id_phi"]
    return p["bym2_id_sigma"] ** 2 * ((1 - phi) * np.eye(N) + phi * shared())


def fitted(table=TABLE, adjacency=EDGES, method="ml", **options):
    model = bmr.Model(COUNTS, table, family="poisson", adjacency=adjacency)
    return model.fit(method, **options, **QUIET)


def test_counts_have_the_dense_marginal_and_its_gradient():
    fit = fitted(fixed=GIVEN)
    mean = np.log(TABLE["expected"].values) + fit.data.design.matrix @ fit.beta

    def reference(p):
        return laws.laplace("poisson", TABLE["cases"].values, 1, {}, mean, covariance(p))[0]

    assert fit.loglik == pytest.approx(reference(GIVEN), abs=1e-6)
    found = fit.additive.changed(profile_tolerance=1e-12).at({}).gradient(np.ones(1), True)
    for name in GIVEN:
        assert found[name] == pytest.approx(differences(reference, GIVEN, name)[0], abs=1e-4)


@pytest.mark.parametrize("solver", ["Sum", "DenseSum", "InverseCholesky"])
def test_every_solver_has_the_dense_density_kriging_and_draws(solver, monkeypatch):
    rows = pd.concat([TABLE, TABLE[::2]], ignore_index=True)
    rows["v"] = np.where(rows["id"] == 7, np.nan, 3 + np.random.default_rng(1).normal(size=36))
    formula, params = "v ~ a + bym2(id)", GIVEN | {"noise": 0.5}
    if solver != "Sum":
        formula += " + field(x, y, stationary=True)"
        params |= {"sigma": 0.8, "kappa": 1.0, "nu": 1.0}
    if solver == "InverseCholesky":
        use_every_neighbour(monkeypatch, len(rows), len(rows))
    fit = bmr.Model(formula, rows, adjacency=EDGES, transform=None).fit("reml", fixed=params)
    assert type(fit.additive.solver).__name__ == solver
    field = 0.0 if solver == "Sum" else fit.covariance(CORNERS)
    ids, y, Z = rows.dropna()["id"].values, rows["v"].dropna().values, np.c_[np.ones(N), TABLE["a"]]

    def at_data(p):
        return (covariance(p) + field)[np.ix_(ids, ids)] + p["noise"] ** 2 * np.eye(y.size)

    def restricted(p):
        beta, spread = dense.gls(at_data(p), Z[ids], y)
        height = stats.multivariate_normal(Z[ids] @ beta, at_data(p)).logpdf(y)
        return height + np.linalg.slogdet(2 * np.pi * spread)[1] / 2

    found, K = fit.additive.at({}), covariance(params) + field
    assert found.terms.sum() == pytest.approx(restricted(params), abs=1e-7)
    for name in GIVEN:
        slope = differences(restricted, params, name)[0]
        assert found.gradient(np.ones(1))[name] == pytest.approx(slope, abs=1e-5)
    mean, among = dense.krige(at_data(params), Z[ids], y, K[:, ids], K, Z)
    assert_allclose(
        fit.predict(TABLE)[["mean", "sd"]].to_dataarray(), [mean, among.diagonal() ** 0.5], 1e-6
    )
    for given, expected in (True, among), (False, K):
        draws = fit.simulate(TABLE, 8000, conditional=given, random_seed=0).values
        assert_allclose(np.cov(draws.T), expected, atol=0.07 * expected.max())


def test_phi_has_the_penalised_complexity_prior():
    prior = fitted().additive.free[1].prior
    variances = np.linalg.eigvalsh(shared())[2:]  # without the two constraints

    def distance(phi):
        return np.sqrt(np.sum(phi * (variances - 1) - np.log1p(phi * (variances - 1))))

    def mass(phi):
        return integrate.quad(lambda p: np.exp(priors.log_density(prior, np.array(p))), 0, phi)[0]

    rate, at = prior.arguments["rate"], [0.02, 0.3, 0.5, 0.9, 1.0]
    exact = np.expm1([-rate * distance(phi) for phi in at]) / np.expm1(-rate * distance(1.0))
    assert_allclose(list(map(mass, at)), exact, atol=1e-3)
    assert mass(0.5) == pytest.approx(2 / 3, abs=1e-4)


class Weights:
    """What bayesmr reads of libpysal's."""

    def __init__(self):
        self.neighbors = {i: np.flatnonzero(LINKED[i]).tolist() for i in range(N)}


NAMES = np.array([f"district {i}" for i in RNG.permutation(N)])


@pytest.mark.parametrize(
    ("table", "adjacency"),
    [
        (MAP, None),
        (TABLE, MAP),
        (MAP, EDGES[::-1, ::-1]),
        (pd.concat([MAP.assign(cases=np.nan), MAP]), None),
        (TABLE[::-1], sparse.csr_array(LINKED)),
        (TABLE.assign(id=TABLE["id"] + 1.0), LINKED),
        (TABLE, Weights()),
        (TABLE.assign(id=NAMES), pd.DataFrame(LINKED, NAMES, NAMES)),
        (TABLE.assign(id=NAMES), {"a": NAMES[EDGES[:, 0]], "b": [*NAMES[EDGES[:-1, 1]], None]}),
    ],
)
def test_every_kind_of_neighbours_gives_one_model(table, adjacency):
    found = fitted(table, adjacency, fixed=GIVEN)
    assert found.loglik == pytest.approx(fitted(fixed=GIVEN).loglik, abs=1e-7)


@pytest.mark.parametrize(
    ("table", "adjacency", "message"),
    [
        (TABLE, EDGES[:-1], "'23' is not among the neighbours"),
        (TABLE, None, "needs the districts' neighbours"),
        (TABLE.assign(id=NAMES), sparse.csr_array(LINKED), "in doubt which id"),
        (TABLE, np.c_[range(N), range(N)], "has a neighbour"),
        (TABLE, np.ones((5, 3)), "two columns of ids"),
    ],
)
def test_bad_input(table, adjacency, message):
    with pytest.raises(ValueError, match=message):
        fitted(table, adjacency)


def test_a_field_of_districts_in_pymc():
    sigma, phi = GIVEN.values()
    y, K = np.random.default_rng(2).normal(size=N), covariance(GIVEN)
    with pm.Model() as model:
        field = bmr.Field("b", TABLE["id"], adjacency=EDGES, sigma=sigma, phi=phi)
        field.marginal_likelihood("y", y, mu=0.3, noise=0.5)
    expected = stats.multivariate_normal(np.full(N, 0.3), K + np.eye(N) / 4).logpdf(y)
    assert model.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(expected)
    with pm.Model() as model:
        values = bmr.Field("b", TABLE["id"], adjacency=EDGES, sigma=sigma, phi=phi).prior("f")
    normals = model["b_normals"]
    root = np.array(list(map(interpret([normals], values), np.eye(*normals.type.shape))))
    assert_allclose(root.T @ root, K, atol=1e-10)


def test_the_command_writes_each_risk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MAP.to_file("map.gpkg")
    run(f"fit map.gpkg --formula '{COUNTS}' --family poisson --out o")
    written, fit = gpd.read_file("o/districts.gpkg"), bmr.load("o/fit.nc")
    assert written.crs == MAP.crs
    assert written.geometry.geom_equals(MAP.geometry).all()
    assert_allclose(written["risk"], fit.predict(TABLE, without="expected")["mean"], 0.02)
    chance = fit.predictive(TABLE.assign(expected=1.0)).exceedance(1.0)
    assert_allclose(written["exceedance"], chance, atol=0.04)
    assert "The districts" in (tmp_path / "o/report.html").read_text()
    TABLE.to_csv("table.csv", index=False)
    pd.DataFrame(EDGES, columns=["one", "other"]).to_csv("edges.csv", index=False)
    run(f"fit table.csv --adjacency edges.csv --formula '{COUNTS}' --family poisson --out p")
    assert_allclose(pd.read_csv("p/districts.csv").sort_values("id")["risk"], written["risk"], 1e-3)


def test_a_population_as_the_offset_gives_risks_about_the_overall_rate():
    found = risks(fitted(TABLE.assign(expected=1e4 * TABLE["expected"]))).table["risk"]
    assert np.average(found, weights=TABLE["expected"]) == pytest.approx(1, abs=0.02)
