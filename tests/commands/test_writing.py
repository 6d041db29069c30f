"""Nothing is lost on writing."""

import subprocess
import sys

import pytest

from bayesmr.common.files import claimed, replacing
from tests.commands.test_commands import run
from tests.commands.test_gis import FIXED, POINTS


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    POINTS.to_file("p.gpkg")


@pytest.mark.parametrize(
    ("words", "name"),
    [
        (f"fit p.gpkg --value v {FIXED} --out .", "report.html"),
        ("predict fit.nc --at p.gpkg --out new.csv", "new.csv"),
        ("report fit.nc", "report.html"),
        ("demo --out demo.html", "demo.html"),
        ("diagnose p.gpkg --value v --plot v.png", "v.png"),
    ],
)
def test_no_command_takes_a_path_that_another_run_has(words, name, tmp_path):
    with claimed(tmp_path / name):
        assert f"Another run is writing {name}" in run(f"{words} --overwrite", 1)
    assert [path.name for path in tmp_path.iterdir()] == ["p.gpkg"]


def test_a_claim_ends_with_its_process(tmp_path):
    program = (
        "import os, pathlib; from bayesmr.common.files import claimed\n"
        "with claimed(pathlib.Path('a')): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
    with claimed(tmp_path / "a"):
        pass


def test_a_run_that_fails_leaves_no_folder(tmp_path):
    run("fit p.gpkg --value absent --out a/b", 1)
    assert not (tmp_path / "a").exists()


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    def write(path):
        with replacing(path, overwrite=False) as draft:
            draft.write_text("second")
            path.write_text("first")

    with pytest.raises(FileExistsError, match=r"Cannot write .*a: file exists"):
        write(tmp_path / "a")
    assert (tmp_path / "a").read_text() == "first"


FULL_DISK = """
import resource, sys, xarray as xr
from pathlib import Path
from bayesmr.cli import app
from bayesmr.io import geotiffs

surface = xr.load_dataset("o/surface.nc")
resource.setrlimit(resource.RLIMIT_FSIZE, (500, resource.RLIM_INFINITY))
for kind in "nc", "csv", "parquet":
    app(f"predict o --at p.parquet --out o/new.{kind} --quiet".split(), standalone_mode=False)
try:
    geotiffs.write(surface, Path("o/surface.tif"))
except OSError as error:
    print(error, file=sys.stderr)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_a_full_disk_gives_one_line_and_harms_no_file(tmp_path):
    POINTS.to_parquet("p.parquet")
    run(f"fit p.gpkg --value v {FIXED} --grid-size 20 --out o")
    before = {path: path.read_bytes() for path in (tmp_path / "o").iterdir()}
    done = subprocess.run([sys.executable, "-c", FULL_DISK], capture_output=True, text=True)
    assert done.stderr.splitlines() == [
        *(
            f"Error: Cannot write o/new.{kind}: file too large."
            for kind in ("nc", "csv", "parquet")
        ),
        "Cannot write o/surface.tif: file too large.",
    ]
    assert done.returncode == 0
    assert {path: path.read_bytes() for path in (tmp_path / "o").iterdir()} == before
