"""Time and memory as the data grow, each in a new process: a whole fit, and a large prediction."""

import argparse
import multiprocessing
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from time import perf_counter

import numpy as np
import pandas as pd
import psutil

import bayesmr as bmr

FIXED = [(10**4, 16, 3), (10**5, 16, 3), (10**6, 16, 3)]
GROWING = [(10**4, 9, 3), (10**5, 13, 4), (10**6, 20, 5)]  # about ten points in a finest cell


def measured(task: Callable[[], object]) -> tuple[object, float, float]:
    """The result, the seconds, and the most GB that it added to the process."""
    process, done = psutil.Process(), threading.Event()
    sizes, began = [process.memory_info().rss], perf_counter()

    def watch() -> None:
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    result = task()
    done.set()
    return result, perf_counter() - began, (max(sizes) - sizes[0]) / 1e9


def run(n: int, nodes: int, levels: int, side: int) -> dict[str, float]:
    warnings.simplefilter("ignore", bmr.ResolutionWarning)
    rng, truth = np.random.default_rng(0), {"sigma": 2.0, "kappa": 0.6, "nu": 0.7, "noise": 0.5}
    X, few = rng.random((n, 2)), rng.random((50, 2))
    lattice, options = bmr.Lattice([[0, 0], [1, 1]], nodes, levels), {"progressbar": False}
    field = lattice.draw(X, {name: np.array(v) for name, v in truth.items()}, rng, 1)[:, 0]
    y = 5 + field + truth["noise"] * rng.normal(size=n)
    bmr.fit(bmr.Lattice(few, 3, 2), few, y[:50], fixed=truth, **options).predict(
        few
    )  # load kernels
    fit, seconds, memory = measured(lambda: bmr.fit(lattice, X, y, method="ml", **options))
    row = {"n": n, "basis": lattice.n_basis, "fit, s": seconds, "fit, GB": memory}
    row["factor, GB"] = fit.additive.form.factor_bytes / 1e9
    row |= {name: fit.params[name] for name in truth}
    _, row["grid, s"], row["grid, GB"] = measured(lambda: fit.predict_grid(side))
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    if parser.parse_args().quick:
        print(run(300, 4, 2, 10))
        return
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for name, sizes in ("A fixed lattice", FIXED), ("A growing lattice", GROWING):
            rows = pd.DataFrame([pool.submit(run, *size, 1000).result() for size in sizes])
            print(
                f"{name}, and a grid of 1000 × 1000",
                rows.round(2).to_string(index=False),
                sep="\n",
                flush=True,
            )


if __name__ == "__main__":
    main()
