import numpy as np
import pytest
from scipy import integrate, spatial, stats

import bayesmr as bmr
from tests import cases


def test_scores_match_their_definitions():
    y, mean, sd = np.array([1.0, 9.0, np.nan]), np.array([2.0, 3.0, np.nan]), 2.0
    crps = [
        integrate.quad(
            lambda x, v=v, m=m: (stats.norm.cdf(x, m, sd) - (x > v)) ** 2, -30, 40, points=[v]
        )[0]
        for v, m in zip(y[:2], mean, strict=False)
    ]
    half = stats.norm.ppf(0.9) * sd
    expected = [3.5, np.sqrt(18.5), np.mean(crps), 2 * half + 10 * (6 - half) / 2, 0.5]
    assert list(bmr.score(y, mean, sd, level=0.8).values()) == pytest.approx(expected)


def test_each_fold_is_a_fit_without_it(ml_fit, survey):
    lattice, X, y, z = survey
    found = ml_fit.cross_validate(folds=3, random_seed=0)
    held = found.predictions["fold"].values == 1
    apart = bmr.fit(lattice, X[~held], y[~held], covariates=z[~held], method="ml").predict(
        X[held], z[held]
    )
    np.testing.assert_allclose(found.predictions["mean"][held], apart["mean"], rtol=1e-3)
    np.testing.assert_allclose(found.predictions["sd"][held], apart["sd_obs"], rtol=1e-3)
    assert found.summary()["n"].tolist() == [50, 50, 50, 150]
    assert 0.88 < found.scores["coverage"] < 0.99
    assert found.plot().has_data()


def test_blocks_are_compact_and_harder(bayes_fit, survey):
    neighbour = spatial.KDTree(survey[1]).query(survey[1], 2)[1][:, 1]
    blocks, random = (
        bayes_fit.cross_validate(by, 3, refit=False, random_seed=0) for by in ("blocks", "random")
    )
    fold = blocks.predictions["fold"].values
    assert np.mean(fold == fold[neighbour]) > 0.8
    assert blocks.scores["crps"] > random.scores["crps"]


@pytest.mark.parametrize("name", ["lattice 1d", "taper 1d"])
def test_a_held_out_replicate_is_predicted_from_its_other_values(name):
    case = cases.get(name)
    fit = bmr.fit(
        case.structure, case.X, case.y(replicates=True), weights=case.weights, fixed=case.params
    )
    found = fit.cross_validate("replicates", 2, random_seed=0).predictions
    np.testing.assert_allclose(found["mean"], fit.leave_one_out()["mean"])
    with pytest.raises(ValueError, match="9 folds need as many replicates"):
        fit.cross_validate("replicates", 9)
