"""Every public function and class is documented, with an example that gives what it shows."""

import doctest
import inspect
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytest
from matplotlib import pyplot

import bayesmr as bmr

MODULES = bmr, bmr.spectral, bmr.timeseries, bmr.spacetime, bmr.plots, bmr.datasets
PUBLIC = {
    name: getattr(module, name)
    for module in MODULES
    for name in getattr(module, "__all__", ["ozone", "rainfall"])
    if not inspect.ismodule(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_every_section(name):
    text, thing = PUBLIC[name].__doc__, PUBLIC[name]
    assert "Examples\n" in text
    if inspect.isfunction(thing):
        assert "Returns\n" in text
        described = text.partition("Parameters\n")[2]
        assert [p for p in inspect.signature(thing).parameters if p not in described] == []
    elif not issubclass(thing, Warning):  # users are given a result, and never make one
        assert "Parameters\n" in text or "Attributes\n" in text


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_its_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"bmr": bmr, "np": np, "pm": pm}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), warnings.catch_warnings():
        warnings.simplefilter("always")
        failed, _ = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert any(step.want for step in example.examples)
    assert not failed
