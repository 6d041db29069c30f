"""What the benchmarks share. Import it before NumPy, so that its thread limit takes effect."""

import os

# CHOLMOD asks OpenMP for four threads whatever OMP_NUM_THREADS says, which slows it on few cores
# and would flatter every ratio.
os.environ["OMP_THREAD_LIMIT"] = "1"

from collections.abc import Callable, Mapping
from time import perf_counter

import numpy as np
import pymc as pm

from bayesmr.linalg import Pattern, available_engines

Task = Callable[[], object]


def median_times(tasks: Mapping[str, Task], repeats: int) -> dict[str, float]:
    """Seconds for each task. They take turns, so that a change in the machine's speed hits all."""
    times = np.empty((repeats + 1, len(tasks)))
    for row in times:
        for column, task in enumerate(tasks.values()):
            began = perf_counter()
            task()
            row[column] = perf_counter() - began
    return dict(zip(tasks, np.median(times[1:], axis=0), strict=True))


def yardstick(pattern: Pattern, values: np.ndarray) -> Task:
    """T: CHOLMOD, with the METIS ordering, refactorising this matrix in place."""
    if "cholmod" not in available_engines():
        raise SystemExit("The yardstick T is CHOLMOD's time: install the 'cholmod' extra.")
    from bayesmr.linalg.cholmod import CholmodAnalysis, api

    matrix = CholmodAnalysis(pattern).matrix(values)
    factor = api.analyze(matrix)
    return lambda: api.refactorize(factor, matrix)


def compiled(model: pm.Model) -> dict[str, Task]:
    """The model's compiled functions, each called at a new point so that nothing is reused."""
    rng, start = np.random.default_rng(0), model.initial_point()
    logp = model.compile_logp()
    both = model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars)

    def point() -> dict[str, np.ndarray]:
        return {name: value + rng.normal(0, 0.01, value.shape) for name, value in start.items()}

    return {"log-density": lambda: logp(point()), "with gradient": lambda: both(point())}
