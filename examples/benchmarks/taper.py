"""The taper: fitting a warp, kriging to a large grid, and the log-density in units of T."""

import timing  # isort: skip

import argparse
import resource
import warnings
from time import perf_counter

import numpy as np
import pymc as pm
from threadpoolctl import threadpool_limits

import bayesmr as bmr


def clustered(n: int, rng: np.random.Generator) -> np.ndarray:
    """On a 3 × 1.33 box: half of the points evenly, and half in twelve towns."""
    box, towns = np.array([3, 4 / 3]), rng.uniform(0.1, 0.9, (12, 2))
    near = towns[rng.integers(12, size=n // 2)] + rng.normal(0, 0.12, (n // 2, 2)) / box
    return box * np.vstack([near % 1, rng.random((n - n // 2, 2))])


def model(taper: bmr.Taper, X: np.ndarray, y: np.ndarray, random: tuple[str, ...]) -> pm.Model:
    with pm.Model() as built:
        largest = {"bandwidth": taper.bandwidth, "strength": 1.0}
        more = {name: pm.Uniform(name, 0.9 * largest[name], largest[name]) for name in random}
        sigma, ls, noise = (pm.Exponential(name, 3.0) for name in ("sigma", "ls", "noise"))
        bmr.TaperedNormal(
            "y", taper, X, sigma=sigma, ls=ls, nu=1.5, noise=noise, observed=y, **more
        )
    return built


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    quick, rng = parser.parse_args().quick, np.random.default_rng(0)
    many, stations, shape = (300, 200, (30, 20)) if quick else (10_000, 4408, (1405, 621))
    warnings.simplefilter("ignore", bmr.ExtrapolationWarning)

    def krige(n: int, shape: tuple[int, int]) -> float:
        X = clustered(n, rng)
        taper = bmr.Taper(X, 100, warp=True)
        fixed = {"sigma": 1.0, "ls": 0.2, "nu": 1.5, "noise": 0.4}
        fit = bmr.fit(taper, X, rng.normal(size=n), fixed=fixed)
        return float(fit.predict_grid(list(map(np.linspace, *taper.bounds, shape)))["sd"].mean())

    krige(200, (5, 5))  # loads the compiled kernels
    began = perf_counter()
    krige(stations, shape)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"Warp, fit, {stations} points to {shape} with sd: {perf_counter() - began:.1f} s")
    print(f"  the process's peak memory: {peak:.2f} GB")

    X, y, began = clustered(many, rng), rng.normal(size=many), perf_counter()
    warp = bmr.Warp(X)
    print(f"{warp} for {many} points: {perf_counter() - began:.1f} s")
    taper = bmr.Taper(X, 100, warp=warp)
    for random in [("bandwidth",)] if quick else [(), ("bandwidth",), ("bandwidth", "strength")]:
        built = model(taper, X, y, random)
        params = {
            "sigma": 1.0,
            "ls": 0.3,
            "nu": 1.5,
            "noise": 0.3,
            "bandwidth": taper.bandwidth,
            "strength": 1.0,
        }
        additive = built["y"].owner.op.callback.model
        gaussian = additive.gaussian({name: np.array(value) for name, value in params.items()})
        tasks = {"T": timing.yardstick(gaussian.kernel.analysis.pattern, gaussian.values)}
        with threadpool_limits(1):
            seconds = timing.median_times(tasks | timing.compiled(built), 1 if quick else 7)
        ratios = ", ".join(
            f"{task} {time / seconds['T']:.2f} T" for task, time in list(seconds.items())[1:]
        )
        print(f"  also random {random}: T {seconds['T']:.3f} s, {ratios}")


if __name__ == "__main__":
    main()
