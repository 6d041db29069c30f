import json

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import bayesmr as bmr
from bayesmr.io.records import describe, from_format_1
from bayesmr.pymc import priors
from bayesmr.pymc.graphs import interpret
from tests import saved_fits
from tests.saved_fits import FOLDER, KINDS, X, results

STORED = sorted(FOLDER.glob("format-*/*.nc"))
ONE = FOLDER / "format-1/lattice-bayes.nc"


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_every_stored_format_opens_whole_and_saves_again(path, tmp_path):
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    fit = bmr.load(path, progressbar=False)
    found = results(fit)
    if path == FOLDER / "format-2/formula-splines.nc":
        # Its six predictions and four covariances were those of splines, and are now exact.
        changed = np.r_[:6, 9:13]
        now, then = np.array([found, expected])[:, changed]
        assert np.all(np.abs(now - then)[:6].reshape(3, 2) < 0.2 * then[2:4])
        np.testing.assert_allclose(now[6:], then[6:], atol=0.1 * then[6])
        found, expected = np.delete(found, changed), np.delete(expected, changed)
    if path.parent.name == "format-2" and fit.additive.family is not None:
        # Its six stored predictions are from the curvature at the mode.
        np.testing.assert_allclose(found[:6], expected[:6], rtol=1e-3)
        found, expected = found[6:], expected[6:]
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10)
    again = bmr.load(fit.save(tmp_path / "fit.nc"), progressbar=False)
    assert results(again) == results(fit)
    assert (repr(again), again._repr_html_()) == (repr(fit), fit._repr_html_())
    assert again.details.keys() == fit.details.keys()


def test_every_kind_is_stored():
    assert {path.stem for path in STORED} == set(KINDS)


def test_a_new_posterior_survives_and_plain_arviz_reads_it(bayes_fit, survey, tmp_path):
    loaded, (_, points, _, z) = bmr.load(path := bayes_fit.save(tmp_path / "fit.nc")), survey
    xr.testing.assert_identical(
        *(f.predict(points, z, posterior_draws=5) for f in (loaded, bayes_fit))
    )
    pd.testing.assert_frame_equal(loaded.summary(), bayes_fit.summary(), check_dtype=False)
    idata = az.from_netcdf(path)
    np.testing.assert_array_equal(idata["posterior"]["beta"], bayes_fit.idata["posterior"]["beta"])
    assert idata["log_likelihood"]["y"].shape == (4, 100, 150)


def arrays_in(record):
    if isinstance(record, np.ndarray):
        yield record
    elif isinstance(record, dict | list | tuple):
        for part in record.values() if isinstance(record, dict) else record:
            yield from arrays_in(part)


def test_a_fit_holds_its_matrices_in_the_order_that_they_are_loaded_in():
    """Otherwise some processors round a loaded fit's predictions differently."""
    rows = pd.DataFrame(np.random.default_rng(0).random((80, 4)), columns=["x", "y", "a", "v"])
    fit = bmr.Model("v ~ s(a) + field(x, y)", rows).fit("ml", progressbar=False)
    matrices = [array for array in arrays_in(describe(fit)) if array.ndim == 2]
    assert matrices
    assert all(matrix.flags.c_contiguous for matrix in matrices)


@pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")
def test_a_loaded_fit_can_be_refitted():
    assert "noise ~ Gamma" in bmr.load(ONE).model.str_repr()
    wavelet = bmr.load(ONE.with_name("wavelet-em.nc"), progressbar=False)
    assert wavelet.bootstrap(2, random_seed=0).params["noise"].between(0.1, 1).all()


def test_recorded_priors_come_back_the_same():
    arguments = {
        "Dirichlet": {"a": [1.0, 2.5]},
        "Exponential": {"lam": 3.0},
        "HalfCauchy": {"beta": 2.0},
        "HalfNormal": {"sigma": 2.0, "shape": 2},
        "HalfStudentT": {"nu": 3.0, "sigma": 2.0},
        "StudentT": {"nu": 3.0, "mu": 1.0, "sigma": 2.0},
        "TruncatedNormal": {"mu": 1.0, "sigma": 2.0, "lower": 0.1},
        "Uniform": {"lower": 0.1, "upper": 3.0},
        "Normal": {"mu": 1.0, "sigma": 2.0},
        "LogNormal": {"mu": 1.0, "sigma": 2.0},
    }
    pairs = []
    for kind in priors._RECORDED:
        given = getattr(pm, kind).dist(**arguments.get(kind, {"alpha": 2.0, "beta": 3.0}))
        rebuilt = priors.as_variable("p", priors.check_prior("p", given)._replace(variable=None))
        pairs += [pm.logp(variable, [0.3, 0.7]).sum() for variable in (given, rebuilt)]
    values = interpret([], pairs)()
    np.testing.assert_allclose(values[::2], values[1::2], rtol=1e-5)  # PyMC rounds some to float32
    other = priors.check_prior("p", pm.Truncated.dist(pm.Gamma.dist(2, 2), upper=3))
    with pytest.raises(ValueError, match="could not be saved as numbers"):
        priors.as_variable("p", other._replace(variable=None))


def test_damaged_foreign_and_newer_files(tmp_path):
    content, path = ONE.read_bytes(), tmp_path / "fit.nc"
    with h5py.File(ONE) as file:
        at = file["bayesmr/manifest"].id.get_chunk_info(0).byte_offset + 20
    for damaged, message in [
        (content[: len(content) // 2], "cut short"),
        (content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :], "not a complete saved fit"),
        (b"x,y\n", "not a netCDF-4 file"),
    ]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=message):
            bmr.load(path)
    for attrs, message in (
        ({}, "not a fit that bayesmr saved"),
        ({"bayesmr_format": 99}, "format 99.*upgrade"),
    ):
        xr.Dataset(attrs=attrs).to_netcdf(path, engine="h5netcdf")
        with pytest.raises(ValueError, match=message):
            bmr.load(path)


def test_a_load_that_failed_does_not_keep_the_next_one_open(tmp_path):
    content, path = ONE.read_bytes(), tmp_path / "fit.nc"
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(ValueError, match="cut short") as failure:
        bmr.load(path)
    path.write_bytes(content)
    assert bmr.load(path).summary().equals(bmr.load(ONE).summary())
    h5py.File(path, "w").close()  # HDF5 refuses this while the file is open
    del failure  # it was kept until now, as a notebook keeps its last error


def test_nothing_is_overwritten_unasked_or_left_broken(ml_fit, tmp_path, monkeypatch):
    (path := tmp_path / "fit.nc").write_text("old")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        ml_fit.save(path)
    write = xr.Dataset.to_netcdf

    def interrupted(*args, **kwargs):
        write(*args, **kwargs)
        raise KeyboardInterrupt

    monkeypatch.setattr(xr.Dataset, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ml_fit.save(path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_function_is_refused(tmp_path):
    lattice = saved_fits.small(nonstationary={"sigma": lambda points: points[:, 0]})
    fixed = {"sigma": 1, "kappa": 1, "nu": 1, "noise": 1, "sigma_slopes": [0.1]}
    with pytest.raises(ValueError, match="as a DataArray"):
        bmr.fit(lattice, X, saved_fits.Y, fixed=fixed).save(tmp_path / "fit.nc")


def test_format_1_tells_its_column_of_times_by_its_command():
    saved = {"data": {}, "provenance": {"command": "bayesmr fit a.csv '--time=my day' --folds=5"}}
    assert from_format_1(saved)["provenance"]["time_column"] == "my day"
