"""Every model, example and documented code block runs, at a small size."""

import re
import runpy
import sys
from pathlib import Path

import pymc  # noqa: F401  # it keeps the stderr of its import, so that must not be a test's capture
import pytensor
import pytest

import bayesmr as bmr
from bayesmr.linalg import available_engines

ROOT = Path(__file__).parents[1]
FILES = sorted([*ROOT.glob("models/*.py"), *ROOT.glob("examples/**/*.py")])
SCRIPTS = [path for path in FILES if "__main__" in path.read_text(encoding="utf-8")]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayesmr.ConvergenceWarning", "ignore::bayesmr.ResolutionWarning"
)


@pytest.fixture(autouse=True)
def _no_compiler():
    """A few steps of a sampler are quicker interpreted. Other tests cover the compiled backends."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def name(path):
    return path.relative_to(ROOT).as_posix()


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("path", SCRIPTS, ids=name)
def test_script(path, tmp_path, monkeypatch, capsys):
    if "timing.yardstick" in path.read_text("utf-8") and "cholmod" not in available_engines():
        pytest.skip("the benchmark's yardstick needs scikit-sparse")
    if "import nutpie" in path.read_text("utf-8"):
        pytest.importorskip("nutpie")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "argv", [str(path), "--quick"])
    namespace = runpy.run_path(str(path), run_name="__main__")
    assert re.search(r"\d\.\d", capsys.readouterr().out)
    assert path.parent.name != "models" or "build_model" in namespace


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name)
def test_code_blocks(page, tmp_path, monkeypatch):
    """A page's blocks run in order, with fewer stations and draws than they ask for."""
    fit, sample, rainfall = bmr.fit, bmr.sample, bmr.datasets.rainfall()
    small = {"draws": 25, "chains": 2, "progressbar": False}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bmr.datasets, "rainfall", lambda: rainfall[::30])
    ozone = bmr.datasets.ozone().query("station % 7 == 1")
    monkeypatch.setattr(bmr.datasets, "ozone", lambda: ozone)
    monkeypatch.setattr(bmr, "fit", lambda *args, **kwargs: fit(*args, **kwargs | small))
    fitted = bmr.Model.fit
    monkeypatch.setattr(bmr.Model, "fit", lambda *args, **kwargs: fitted(*args, **kwargs | small))
    monkeypatch.setattr(
        bmr, "sample", lambda *_, **kw: sample(**kw | small, tune=45, sampler="independence")
    )
    namespace = {}
    for block in blocks(page):
        exec(block, namespace)
    if page.name == "README.md":  # the other pages assert their own results
        assert 90 < namespace["fit"].predict(rainfall)["mean"].median() < 350
    else:
        assert "\nassert " in "".join(blocks(page))


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
