import subprocess
import sys

import pytest
from typer.testing import CliRunner

import bayesmr as bmr
from bayesmr.cli import app


@pytest.mark.filterwarnings("default::bayesmr.ConvergenceWarning")
@pytest.mark.parametrize(
    ("data", "row"),
    [([], "beta[elevation]"), pytest.param(["ozone"], "share_kept", marks=pytest.mark.slow)],
)
def test_demo(data, row, tmp_path, monkeypatch):
    rain, ozone = bmr.datasets.rainfall(), bmr.datasets.ozone()
    monkeypatch.setattr(bmr.datasets, "rainfall", lambda: rain[::40])
    monkeypatch.setattr(bmr.datasets, "ozone", lambda: ozone[ozone["station"] % 7 == 1])
    path = tmp_path / "demo.html"
    result = CliRunner().invoke(app, ["demo", *data, "--draws", "10", "--out", str(path)])
    assert result.exit_code == 0, result.output
    assert row in result.output
    assert ("Warning: The posterior may not be reliable" in result.output) == bool(data)
    assert row in path.read_text()
    assert (">1987-06-03<" in path.read_text()) == bool(data)


def test_a_bad_path_fails_before_the_fit(tmp_path):
    result = CliRunner().invoke(app, ["demo", "--out", str(tmp_path / "absent" / "demo.html")])
    assert result.exit_code == 1
    assert result.output.startswith("Error: Cannot write")


def test_pymc_loads_only_when_needed():
    code = (
        "import sys, bayesmr.cli, bayesmr as bmr; assert 'numpy' not in sys.modules;"
        "d = bmr.datasets.rainfall()[::9]; X = d[['x', 'y']];"
        "bmr.fit(bmr.Lattice(X, 4, 2), X, d['precip'], method='ml').predict(X);"
        "print(sorted({'pymc', 'pytensor', 'arviz'} & set(sys.modules)))"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "[]\n", result.stderr


def test_the_default_command_loads_no_slow_library(tmp_path):
    bmr.datasets.rainfall()[::9].to_csv(tmp_path / "rain.csv")
    code = (
        "import sys; from bayesmr.cli import app;"
        "app('fit rain.csv --value precip --out o --quiet'.split(), standalone_mode=False);"
        "print(sorted({'pymc', 'pytensor', 'arviz', 'scipy.stats'} & set(sys.modules)))"
    )
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path
    )
    assert result.stdout.endswith("report.html in o\n[]\n"), result.stderr


def test_every_public_name_resolves():
    assert all(getattr(bmr, name).__doc__ for name in bmr.__all__)
    with pytest.raises(AttributeError, match="no attribute 'lattices'"):
        bmr.lattices  # noqa: B018
