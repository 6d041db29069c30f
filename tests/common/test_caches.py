"""numba's cache never needs deleting by hand."""

import os
import subprocess
import sys

import pytest

from bayesmr.common import caches

HELPER = "from bayesmr.linalg.native import helper\n@helper\ndef inner(): return {}\n"
LOOP = """
from bayesmr.linalg.native import compiled
from loops.helpers import inner
@compiled
def outer(): return inner()
"""


@pytest.mark.slow
def test_a_stale_or_damaged_cache_is_replaced(tmp_path):
    (package := tmp_path / "loops").mkdir()
    (package / "main.py").write_text(LOOP)

    def value_and_hits():
        program = "from loops.main import outer; print(outer(), len(outer.stats.cache_hits))"
        command = [sys.executable, "-B", "-c", program]
        own = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(command, cwd=tmp_path, env=own, text=True).split()

    for value in "12":
        (package / "helpers.py").write_text(HELPER.format(value))
        assert value_and_hits() == [value, "0"]
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert value_and_hits() == ["2", "0"]
    assert value_and_hits() == ["2", "1"]


def test_numba_gets_a_folder_on_macos(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"HOME": "/absent", "XDG_CACHE_HOME": str(tmp_path)})
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(caches, "_writable", lambda folder: folder.is_relative_to(tmp_path))
    caches.provide_caches()
    assert os.environ["NUMBA_CACHE_DIR"] == str(tmp_path / "numba")
