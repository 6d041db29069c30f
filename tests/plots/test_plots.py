import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import bayesmr as bmr


def test_a_map_has_the_first_coordinate_across(ml_fit):
    grid = ml_fit.predict_grid([[0.1, 0.5, 0.9], [0.2, 0.8]], 0.0)
    ax = pyplot.subplots()[1]
    assert bmr.plots.surface(grid, "sd", ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")
    assert_allclose(ax.collections[0].get_array(), grid["sd"].T)


def test_the_correlation_plot_shows_the_curve(ml_fit):
    line = bmr.plots.correlation(ml_fit).lines[0]
    assert_allclose(line.get_ydata(), ml_fit.correlation()["correlation"])


def test_bad_input(ml_fit, bayes_fit):
    with pytest.raises(ValueError, match="no posterior"):
        bmr.plots.posterior(ml_fit, "sigma")
    with pytest.raises(ValueError, match="name must be one of 'sigma'"):
        bmr.plots.posterior(bayes_fit, "range")
    with pytest.raises(ValueError, match="a grid's axes"):
        bmr.plots.surface(ml_fit.predict([[0.5, 0.5]], [0.0]))
