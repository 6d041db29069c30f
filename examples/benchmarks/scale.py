"""Time and memory of the default fit and of a large map, in a new process for each size."""

import argparse
import multiprocessing
import resource
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
import psutil
from defaults import QUIET
from medium import simulated

import bayesmr as bmr
from bayesmr.common.memory import release_freed


def measured(task: Callable[[], object]) -> tuple[object, float, float]:
    """The result, the seconds, and the most GB that it added to the process."""
    release_freed()  # memory that earlier work freed would hide some
    process, done = psutil.Process(), threading.Event()
    sizes, began = [process.memory_info().rss], perf_counter()

    def watch() -> None:
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    result = task()
    done.set()
    return result, perf_counter() - began, (max(sizes) - sizes[0]) / 1e9


def run(n: int, side: int) -> dict[str, float]:
    """An exponential field with the range 0.1, and noise with 0.3 of its standard deviation."""
    table = simulated(n + (held := min(n, 10_000)), False)
    formula, train, test = "value ~ field(x, y)", table[held:], table[:held]
    fit, seconds, memory = measured(lambda: bmr.Model(formula, train).fit(**QUIET))
    row = {"n": n, "fit, s": seconds, "fit, GB": memory}
    row["factor, GB"] = fit.additive.solver.factor_bytes / 1e9
    print(fit, fit.estimate.problems, row, sep="\n", flush=True)
    _, row["map, s"], row["map, GB"] = measured(lambda: fit.predict_grid(side))
    row["peak, GB"] = peak()
    print(row, flush=True)
    found = fit.predict(test, posterior_draws=2)
    return row | bmr.score(test["value"], found["mean"], found["sd_obs"])


def peak() -> float:
    """In GB. Linux's ``ru_maxrss`` would include what a worker's parent held when it started."""
    if not (status := Path("/proc/self/status")).exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e6


def on_cluster(n: int, workers: int) -> dict[str, object]:
    """The stationary model by "ml", with its rows on local Dask workers of one thread each."""
    from distributed import Client

    model = bmr.Model("value ~ field(x, y, stationary=True)", simulated(n, False), transform=None)
    options = {"threads_per_worker": 1, "memory_limit": None, "dashboard_address": None}
    with Client(n_workers=workers, host="127.0.0.1", **options) as client:
        fit, seconds, _ = measured(lambda: model.fit("ml", executor=client, **QUIET))
        print(fit, flush=True)
        peaks = np.round(list(client.run(peak).values()), 2)
    return {
        "n": n,
        "fit, s": seconds,
        "µs a row": 1e6 * seconds / n,
        "workers, GB": peaks,
        "this process, GB": peak(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[10**6])
    parser.add_argument("--dask", type=int, help='fit by "ml" on so many local Dask workers')
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    if (given := parser.parse_args()).quick:
        print(run(100, 10))
        return
    task, size = (on_cluster, given.dask) if given.dask else (run, 1000)
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        rows = pd.DataFrame([pool.submit(task, n, size).result() for n in given.sizes])
    print(rows.round(3).to_string(index=False))


if __name__ == "__main__":
    main()
