import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import bayesmr as bmr
from bayesmr.common import groups, memory, threads
from bayesmr.common.parallel import Workers


def control_groups(tmp_path, monkeypatch, membership, files):
    for name, text in {"cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(groups, "MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(groups, "MOUNT", tmp_path)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job/step\n",
            {
                "slurm/job/step/memory.max": "max",
                "slurm/job/memory.max": "3000000000",
                "slurm/memory.max": "9000000000",
                "slurm/job/step/cpu.max": "max 100000",
                "slurm/job/cpu.max": "150000 100000",
            },
        ),
        (
            "4:memory:/job/step\n3:cpu,cpuacct:/job\n",
            {
                "memory/job/step/memory.limit_in_bytes": str(2**63 - 4096),
                "memory/job/memory.limit_in_bytes": "3000000000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/job/cpu.cfs_period_us": "1000",
                "cpu,cpuacct/cpu.cfs_quota_us": "2000",
                "cpu,cpuacct/cpu.cfs_period_us": "1000",
            },
        ),
    ],
)
def test_the_least_limit_of_nested_groups_holds(membership, files, tmp_path, monkeypatch):
    control_groups(tmp_path, monkeypatch, membership, files)
    assert (groups.memory_quota(), groups.cpu_quota()) == (3_000_000_000, 2)
    assert memory.memory_limit() < 3e9
    with pytest.raises(MemoryError, match="would need at least"):
        memory.require_memory(4e9, "It")


def test_no_more_workers_run_than_fit_or_than_the_quota_allows(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 25e8)
    assert [Workers(4).holding(size, False).count for size in (1e6, 1e9, 9e9)] == [4, 2, 1]
    used = Workers(4).holding(1e9).map(lambda _: threading.get_ident(), range(3), "")
    assert list(used) == [threading.get_ident()] * 3
    monkeypatch.setattr(threads, "_QUOTA", 1)
    assert Workers().count == 1


def test_cores_are_used_where_no_blas_is_found(monkeypatch):
    monkeypatch.setattr(threads.limited_blas._controller, "lib_controllers", [])
    monkeypatch.setattr(threads, "usual_threads", lambda: 3)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert threads.free_threads() == 3
    with threads.serial_blas():
        assert threads.free_threads() == 1


def test_a_lattice_that_cannot_fit_is_refused_before_it_is_ordered(monkeypatch):
    X = np.random.default_rng(0).random((5000, 2))
    lattice = bmr.Lattice(X, 20, 4)
    monkeypatch.setattr(memory, "memory_limit", lambda: 25e7)
    monkeypatch.setattr("pymetis.nested_dissection", None)
    with pytest.raises(MemoryError, match="Ordering a matrix of 37,110 rows"):
        bmr.fit(lattice, X, X[:, 0] ** 2, method="ml")


@pytest.mark.slow
def test_it_runs_with_no_writable_home(tmp_path):
    (home := tmp_path / "home").write_text("a file, so that nothing can be made in it")
    kept = {n: v for n, v in os.environ.items() if not n.startswith(("XDG", "NUMBA", "PYTENSOR"))}
    program = "import bayesmr, pymc, os; print(os.access(os.environ['XDG_CACHE_HOME'], os.W_OK))"
    said = subprocess.check_output([sys.executable, "-c", program], env=kept | {"HOME": str(home)})
    assert said.split()[-1] == b"True"
