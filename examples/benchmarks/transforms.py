"""Whittle on a large grid and the EOF fit of a large matrix: seconds, and the peak memory."""

import argparse
import resource
from time import perf_counter

import numpy as np

import bayesmr as bmr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    side, times, stations = (32, 200, 20) if parser.parse_args().quick else (1024, 2912, 513)
    rng = np.random.default_rng(0)
    field = 5 + bmr.spectral.Matern(2.0, 8.0, 1.0).simulate((side, side), random_seed=rng)
    cycles = np.sin(np.outer(np.arange(times), [1, 2, 3, 4]) * 2 * np.pi / 365 + [1, 2, 3, 4])
    Y = cycles * [3, 1.5, 1, 0.7] @ rng.normal(size=(4, stations))
    Y = np.where(rng.random(Y.shape) < 0.2, np.nan, 10 + Y + 2 * rng.normal(size=Y.shape))
    tasks = {
        f"Whittle on {side} × {side}, with standard errors": lambda: bmr.spectral.whittle(field),
        f"EOF of {times} × {stations}, rank 4": lambda: bmr.spacetime.eof(Y, 4),
        "… with the rank by cross-validation": lambda: bmr.spacetime.eof(Y),
    }
    for name, task in tasks.items():
        began = perf_counter()
        task()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{name}: {perf_counter() - began:.1f} s; the process's peak so far {peak:.2f} GB")


if __name__ == "__main__":
    main()
