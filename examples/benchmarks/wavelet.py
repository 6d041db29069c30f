"""The wavelet: its EM estimator as the grid grows, and `WaveletNormal` at many locations."""

import timing  # isort: skip

import argparse
import tracemalloc
from collections.abc import Iterator
from time import perf_counter

import numpy as np
import pymc as pm
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import bayesmr as bmr
from bayesmr.wavelet.em import Estimator, Result
from bayesmr.wavelet.options import Options


def iterations(wavelet: bmr.Wavelet, X: np.ndarray, y: np.ndarray, e_step: str) -> Iterator[Result]:
    """Each ``next`` is one E and one M step. The start and the first step are behind it."""
    estimator = Estimator(wavelet, X, np.ones(len(X)), Options(e_step=e_step), None)
    steps = estimator.iterate(y, np.random.default_rng(0))
    next(steps), next(steps)
    return steps


def sparse_path(side: int, count: int, repeats: int) -> None:
    """One field, at random locations or at every node, through the compiled PyMC model."""
    rng = np.random.default_rng(0)
    wavelet = bmr.Wavelet([[0, 0], [1, 1]], side, 4, 2)
    X = wavelet.points if count == side**2 else rng.random((count, 2))
    root = wavelet.approximate(lambda distance: np.exp(-distance / 0.2), decimation=0.9)
    with pm.Model() as model:
        scales = {name: pm.LogNormal(name) for name in ("sigma", "threshold", "noise")}
        y = bmr.WaveletNormal(
            "y", wavelet, X, root=root, engine="builtin", observed=rng.normal(size=count), **scales
        )
    system = y.owner.op.callback.model.solver.system
    values = system.assemble(np.ones(count), root)
    tasks = {"T": timing.yardstick(system.analysis.pattern, values), **timing.compiled(model)}
    seconds = timing.median_times(tasks, repeats)
    ratios = (f"{name} {seconds[name] / seconds['T']:.2f} T" for name in list(tasks)[1:])
    print(
        f"  {count:,} on {side} × {side}: T {seconds['T']:.3f} s, {', '.join(ratios)}", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument("--sparse", action="store_true", help="stop after WaveletNormal")
    quick = (given := parser.parse_args()).quick
    print("WaveletNormal by sparse Cholesky, on one thread")
    with threadpool_limits(1):
        for side, count in [(32, 200)] if quick else [(128, 10_000), (256, 65_536)]:
            sparse_path(side, count, 1 if quick else 3)
    if given.sparse:
        return
    side, stations, replicates, samples = (12, 30, 10, 2) if quick else (48, 364, 184, 50)
    rng = np.random.default_rng(0)
    X = rng.random((stations, 2))
    covariance = bmr.matern(cdist(X, X), ls=0.2, nu=1.0) + 0.05 * np.eye(stations)
    y = rng.multivariate_normal(np.zeros(stations), covariance, replicates)
    y[rng.random(y.shape) < 0.1 * (np.arange(stations) >= 0.45 * stations)] = np.nan

    wavelet = bmr.Wavelet(X, shape=side, coarse=3)
    steps = iterations(wavelet, X, y, "exact")
    seconds = timing.median_times({"step": lambda: next(steps)}, 5)["step"]
    print(f"{wavelet}, {stations} stations, {replicates} replicates, each with its own gaps")
    print(f"  one exact iteration: {seconds:.2f} s")
    fit = bmr.fit(wavelet, X, y, trend="none", method="em", iterations=5, progressbar=False)
    began = perf_counter()
    fit.bootstrap(samples, random_seed=0)
    count = fit.details["iterations"]
    print(f"  bootstrap of {samples}, {count} iterations each: {perf_counter() - began:.1f} s")

    print("One Monte Carlo iteration, with 16 × 16 coupled and 30 draws of 20 replicates")
    for side in (32, 64) if quick else (128, 256, 512):
        steps = iterations(bmr.Wavelet(X, side, 4, 2), X, y[:20], "monte_carlo")
        seconds = timing.median_times({"step": lambda steps=steps: next(steps)}, 3)["step"]
        tracemalloc.start()
        next(steps)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"  {side} × {side}: {seconds:.2f} s, {peak / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
