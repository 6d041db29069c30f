import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import bayesmr as bmr

pytestmark = pytest.mark.filterwarnings("ignore::bayesmr.ConvergenceWarning")


def refits(fit, survey, executor):
    return [
        fit.bootstrap(4, random_seed=1, executor=executor).params,
        fit.cross_validate("blocks", 3, random_seed=1, executor=executor).predictions["mean"],
        fit.predict(survey[1], survey[3], executor=executor).to_dataarray(),
    ]


def assert_same(found, expected):
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9)


@pytest.mark.parametrize("kind", ["threads", "processes"])
@pytest.mark.slow
def test_the_standard_executors(kind, ml_fit, survey, monkeypatch):
    monkeypatch.setattr("bayesmr.model.prediction._TILE", 40)
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(3) if kind == "threads" else ProcessPoolExecutor(1, spawn) as executor:
        assert_same(refits(ml_fit, survey, executor), refits(ml_fit, survey, None))


@pytest.mark.slow
def test_dask_gives_the_same_results_though_a_worker_is_killed(ml_fit, survey):
    lattice, X, y, _ = survey

    def posterior(executor):
        options = {"fixed": {"nu": 0.5, "kappa": 1.0}, "draws": 30, "progressbar": False}
        fit = bmr.fit(lattice, X, y, random_seed=0, executor=executor, **options)
        drawn = fit.simulate(X[:3], 6, random_seed=0, executor=executor)
        return [fit.idata["posterior"]["sigma"], fit.idata["posterior"]["beta"], drawn]

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        (address, pid), killed = client.run(os.getpid).popitem(), threading.Event()

        def kill_when_busy():
            for _ in range(12_000):
                if any("run" in str(key) for key in client.processing()[address]):
                    os.kill(pid, signal.SIGKILL)
                    return killed.set()
                time.sleep(0.005)

        (killer := threading.Thread(target=kill_when_busy, daemon=True)).start()
        assert_same(refits(ml_fit, survey, client), refits(ml_fit, survey, None))
        killer.join()
        assert killed.is_set()
        assert_same(posterior(client), posterior(None))


def test_a_wrong_executor_is_refused(ml_fit):
    with pytest.raises(TypeError, match="Dask client, got str"):
        ml_fit.bootstrap(executor="dask")


@pytest.mark.slow
def test_the_rows_of_one_fit_stay_on_the_workers_though_one_is_killed(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((4500, 2)), columns=["x", "y"]).assign(
        g=rng.integers(0, 5, 4500)
    )
    table["v"] = np.sin(9 * table["x"] * table["y"]) + 0.2 * table["g"] + rng.normal(0, 0.3, 4500)
    model = bmr.Model("v ~ (1 | g) + field(x, y, stationary=True)", table)

    def results(executor):
        fit = model.fit("ml", progressbar=False, executor=executor)
        mapped = fit.predict(table[:200] * [0.99, 0.99, 1, 1], executor=executor).to_dataarray()
        return fit, [fit.summary()["estimate"], fit.leave_one_out()["sd"], mapped]

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        (address, pid), killed = client.run(os.getpid).popitem(), threading.Event()

        def kill_when_it_holds_rows():
            for _ in range(24_000):
                if len(client.has_what()[address]) > 8:
                    os.kill(pid, signal.SIGKILL)
                    return killed.set()
                time.sleep(0.005)

        (killer := threading.Thread(target=kill_when_it_holds_rows, daemon=True)).start()
        fit, found = results(client)
        killer.join()
        assert killed.is_set()
        assert all(place != "here" for _, place in fit.additive.solver._systems)
    for a, b in zip(found, results(None)[1], strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-7)
    for after in fit, bmr.load(fit.save(tmp_path / "fit.nc")):  # without the cluster
        assert np.isfinite(after.predict(table[:3])["sd"]).all()
