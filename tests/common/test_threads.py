"""Limits reach every BLAS, in every thread."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController

from bayesmr.common import threads
from bayesmr.common.parallel import Workers
from bayesmr.linalg import available_engines


class PerThread(threading.local):
    """Behaves as threadpoolctl's handle on MKL."""

    user_api, internal_api, prefix, filepath, num_threads = "blas", "mkl", "mkl", "mkl", 8

    def info(self, **_):
        names = "user_api", "internal_api", "prefix", "filepath", "num_threads"
        return {name: getattr(self, name) for name in names}

    def set_num_threads(self, count):
        self.num_threads = count


def test_a_limit_for_each_thread_is_set_in_each_worker(monkeypatch):
    library = PerThread()
    controller = ThreadpoolController._from_controllers([library])
    monkeypatch.setattr(threads.serial_blas, "_separate", controller)
    monkeypatch.setattr(threads.serial_blas, "find_libraries", lambda: None)
    monkeypatch.setattr(threads, "free_threads", lambda: 2)

    def seen(_):
        return library.num_threads

    with ThreadPoolExecutor(1) as own:
        for workers in Workers(1), Workers(2), Workers(1, executor=own):
            assert list(workers.map(seen, range(2), "")) == [1, 1]
        assert own.submit(seen, 0).result() == 8
    assert threads.together(seen, range(2)) == [1, 1]
    with threads.limited_blas(3):
        assert library.num_threads == 3
    assert library.num_threads == 8


LOADED_LATER = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np, threadpoolctl, bayesmr as bmr
from bayesmr.common.threads import serial_blas

def counts():
    return {i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"}

def elsewhere():
    with serial_blas():
        return counts()

usual, X = counts(), np.random.default_rng(0).random((40, 2))
with serial_blas():
    bmr.fit(bmr.Lattice(X, 3, 1), X, X[:, 0] ** 2, method="ml", engine="cholmod", cores=1)
    assert counts() == {1}, counts()
assert max(counts()) == max(usual), counts()
assert ThreadPoolExecutor(1).submit(elsewhere).result() == {1}
"""


@pytest.mark.skipif("cholmod" not in available_engines(), reason="scikit-sparse is not installed")
def test_a_blas_that_is_loaded_later_is_limited():
    free = {name: v for name, v in os.environ.items() if not name.endswith("_NUM_THREADS")}
    subprocess.run([sys.executable, "-c", LOADED_LATER], env=free, check=True)
