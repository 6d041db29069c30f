import re

import numpy as np
import pandas as pd
import pyproj
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bayesmr as bmr
from bayesmr.geometry.systems import transformed
from bayesmr.plots.basemap import View
from bayesmr.report import calibration, geostatistics, terms
from tests import cases


def test_a_posterior_report_is_complete_and_self_contained(bayes_fit, tmp_path):
    page = bayes_fit.report(tmp_path / "report.html").read_text()
    for text in "R-hat", "Pareto k", "held at their means", "The posterior of kappa", "Weibull(":
        assert text in page
    assert page.index("Did it converge? Yes.") < page.index("calibrated? Yes.") < page.index("<h2>")
    assert f"{bayes_fit.params['sigma']:.4g}" in page
    sources = re.findall(r'(?:src|href)="([^"]{0,22})', page)
    assert sources == ["data:image/png;base64,"] * 12


@pytest.mark.parametrize(
    ("name", "note"), [("lattice 1d", "95% band"), ("lattice 3d", "slice at z")]
)
def test_other_dimensions_and_replicates(name, note, tmp_path):
    case = cases.get(name)
    fit = bmr.fit(case.structure, case.X, case.y(replicates=True), fixed=case.params)
    page = fit.report(tmp_path / "report.html").read_text()
    assert note in page
    assert page.count('type="radio"') == 4


def test_users_text_stays_text(survey, tmp_path):
    _, X, y, z = survey
    evil = r"<script>alert(1)</script> $\nope$"
    sites = pd.DataFrame(X, columns=[evil + "x", "north"])
    fit = bmr.fit(
        bmr.Lattice(sites, 5, 2), sites, pd.Series(y, name=evil),
        covariates=pd.DataFrame({evil: z}), method="ml",
    )  # fmt: skip
    page = fit.report(tmp_path / "report.html", title=evil).read_text()
    assert "<script" not in page
    assert "beta[&lt;script&gt;" in page
    assert "<script" not in (notebook := fit._repr_html_())
    assert "beta[&lt;script&gt;" in notebook


def test_the_verdict_notices_intervals_that_are_too_narrow(survey):
    lattice, X, y, _ = survey
    fixed = {"sigma": 0.5, "kappa": 1.0, "nu": 0.5, "noise": 0.1}
    view = bmr.fit(lattice, X, y, fixed=fixed)._repr_html_()
    assert "calibrated? No." in view
    assert "95% intervals are too narrow" in view
    assert "converge? Not tested." in view


def test_a_warning_reaches_the_page(tmp_path):
    X = np.linspace(0, 1, 200)
    with pytest.warns(bmr.ResolutionWarning):
        fit = bmr.fit(bmr.Lattice(X, 4, 1), X, np.sin(60 * X), method="ml")
    assert "too coarse" in fit.report(tmp_path / "report.html").read_text()


def test_a_failed_write_leaves_the_old_file(ml_fit, tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        ml_fit.report(tmp_path / "absent" / "report.html")
    path = tmp_path / "report.html"
    path.write_text("old")

    def half_written(self, *args, **kwargs):
        self.write_bytes(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(type(path), "write_text", half_written)
    with pytest.raises(OSError, match="disk full"):
        ml_fit.report(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("kappa", "nu", "said"), [(0.01, -2, True), (1, -2, False), (0.01, 1, False)]
)
def test_a_lattice_that_leans_on_its_edges_is_reported(kappa, nu, said):
    X, y = np.split(np.random.default_rng(0).random((40, 3)), [2], axis=1)
    fixed = {"sigma": 1.0, "kappa": kappa, "nu": nu, "noise": 0.3}
    fit = bmr.fit(bmr.Lattice(X, 5, 2), X, y[:, 0], fixed=fixed)
    assert ("range beyond the lattice" in fit._repr_html_()) == said


def test_range_sill_and_nugget_are_those_of_the_fitted_covariance(ml_fit):
    table = geostatistics.parameters(ml_fit)["estimate"].astype(float)
    sigma, noise = ml_fit.params["sigma"], ml_fit.params["noise"]
    assert table[["Partial sill", "Nugget"]].tolist() == pytest.approx([sigma**2, noise**2], 0.01)
    X = np.random.default_rng(0).random((30, 2))
    model = bmr.Model(
        "v ~ field(x, y, stationary=True)", {"x": X[:, 0], "y": X[:, 1], "v": X[:, 0] ** 2}
    )
    fit = model.fit("ml", fixed={"sigma": 1, "kappa": 2, "nu": 0.5, "noise": 0.1, "power": 1})
    reach = float(geostatistics.parameters(fit)["estimate"].iloc[0])
    assert fit.correlation([reach])["correlation"].item() == pytest.approx(0.14, abs=0.003)


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32632"])
def test_a_map_has_the_coast_where_it_is_and_a_true_scale_bar(crs):
    corners = transformed(np.array([[7.0, 40.5], [10.5, 43.5]]), "EPSG:4326", crs)
    (ax := Figure().subplots()).set(xlim=corners[:, 0], ylim=corners[:, 1])
    View(*corners.T, crs == "EPSG:4326", crs).finish(ax)
    coast, bar = (transformed(line.get_xydata(), crs, "EPSG:4326") for line in ax.lines[::2])
    assert np.nanmin(np.linalg.norm(coast - [9.41, 43.01], axis=1)) < 0.05  # the tip of Corsica
    length = pyproj.Geod(ellps="WGS84").inv(*bar.ravel())[2] / 1000
    assert length == pytest.approx(float(ax.texts[0].get_text().split()[0]), 0.01)


@pytest.mark.parametrize("case", [(40, 50, 0.95), (50, 50, 0.95), (10, 20, 0.5), (420, 900, 0.5)])
def test_the_binomial_test_is_scipys(case):
    assert calibration._binomial_test(*case) == pytest.approx(stats.binomtest(*case).pvalue)


def test_a_factor_is_for_a_step_that_the_covariate_can_take():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"wet": rng.uniform(0, 0.08, 400), "height": rng.uniform(0, 3000, 400)})
    table["soil"] = rng.choice(["clay", "sand"], 400)
    table["n"] = rng.poisson(np.exp(3 - 20 * table["wet"] + table["height"] / 2000))
    fit = bmr.Model("n ~ wet + height + soil", table, family="poisson").fit("ml")
    shown, text = terms.effects(fit)
    factors = shown["estimate"].astype(float)
    assert factors["wet, per 0.01"] == pytest.approx(np.exp(-0.2), 0.02)
    assert factors["height, per 1000"] == pytest.approx(np.exp(0.5), 0.02)
    assert factors.filter(like="sand").item() == pytest.approx(1, 0.05)
    assert "per" not in factors.filter(like="sand").index[0]
    assert "the step that is named" in text
