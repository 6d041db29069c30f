"""The lattice's log-density, gradient and maximum-likelihood fit, on one thread, in units of T.

T is the time CHOLMOD takes to refactorise the same matrix. It is the only use of scikit-sparse,
but for the columns that compare the two engines.
"""

import timing  # isort: skip

import argparse

import numpy as np
import pandas as pd
import pymc as pm
import satellite
from threadpoolctl import threadpool_limits

import bayesmr as bmr
from bayesmr.linalg import Pattern, analyze
from bayesmr.model.rows import Rows
from bayesmr.solvers.sum import Sum


def lattice_model(lattice: bmr.Lattice, X: np.ndarray, y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        bmr.LatticeNormal(
            "y",
            lattice,
            X,
            sigma=pm.Exponential("sigma", 1 / 0.6),
            kappa=pm.Exponential("kappa", 1.0),
            alpha=pm.Dirichlet("alpha", np.ones(lattice.levels)),
            noise=pm.Exponential("noise", 1 / 0.14),
            design=np.column_stack([np.ones(len(X)), X]),
            beta_sd=10.0,
            anisotropy=pm.Normal("anisotropy", 0.3, shape=2) if lattice.anisotropic else None,
            engine="builtin",
            observed=y,
        )
    return model


def dense_model(X: np.ndarray, y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        sigma, ls = pm.Exponential("sigma", 1 / 0.6), pm.Exponential("ls", 5.0)
        process = pm.gp.Marginal(cov_func=sigma**2 * pm.gp.cov.Matern32(2, ls))
        process.marginal_likelihood("y", X, y - y.mean(), sigma=pm.Exponential("noise", 1 / 0.14))
    return model


def system_matrix(lattice: bmr.Lattice, X: np.ndarray) -> tuple[Pattern, np.ndarray]:
    params = {"sigma": 0.6, "kappa": 1.0, "nu": 0.5, "noise": 0.14}
    params |= {"anisotropy": [0.3, 0.3]} if lattice.anisotropic else {}
    params = {name: np.array(value) for name, value in params.items()}
    gaussian = Sum({"": lattice}, Rows.at(X), "builtin").gaussian(params, np.full(len(X), 0.14**2))
    signal, system = gaussian.signal, gaussian.system
    return system.pattern, system.assemble(signal.scale, 1 / gaussian.noise, signal.precision)


def engine_tasks(pattern: Pattern, values: np.ndarray, engine: str) -> dict[str, timing.Task]:
    analysis = analyze(pattern, engine)
    return {
        f"{engine}: analyse": lambda: analyze(pattern, engine),
        f"{engine}: factorise": lambda: analysis.factorize(values),
        f"{engine}: with selected inverse": lambda: analysis.factorize(values).selected_inverse(),
    }


def on_two(task: timing.Task) -> timing.Task:
    return threadpool_limits.wrap(2)(task)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument("--engines", action="store_true", help="also compare the two engines")
    parser.add_argument("--anisotropic", action="store_true", help="the nine-point SAR")
    parser.add_argument("--satellite", help="the satellite data, to add the largest problem")
    arguments = parser.parse_args()
    rain, rng = bmr.datasets.rainfall()[:: 20 if arguments.quick else 1], np.random.default_rng(0)
    stations, log_precip = rain[["x", "y"]].to_numpy(), np.log(rain["precip"].to_numpy())
    uniform, noise = rng.random((20_000, 2)), rng.normal(size=20_000)
    problems = {"rainfall": (stations, log_precip, 4 if arguments.quick else 16, 3)}
    if not arguments.quick:
        problems |= {f"uniform, nodes {n}": (uniform, noise, n, 4) for n in (10, 20)}
    if arguments.satellite:
        pixels = satellite.read(arguments.satellite).dropna(subset="train")
        problems["satellite"] = pixels[satellite.PLACE].to_numpy(), pixels["train"].values, 40, 4

    def maximum_likelihood() -> bmr.Fit:
        lattice = bmr.Lattice(stations, *problems["rainfall"][2:])
        options = {"method": "ml", "engine": "builtin", "cores": 1, "progressbar": False}
        return bmr.fit(lattice, stations, log_precip, covariates=rain["elevation"], **options)

    columns = {}
    for name, (X, y, nodes, levels) in problems.items():
        lattice = bmr.Lattice(X, nodes, levels, anisotropic=arguments.anisotropic)
        matrix = system_matrix(lattice, X)
        tasks = {"T": timing.yardstick(*matrix), **timing.compiled(lattice_model(lattice, X, y))}
        if name == "rainfall" and not arguments.anisotropic:
            tasks["whole ML fit"] = maximum_likelihood
            tasks["pm.gp.Marginal gradient"] = timing.compiled(dense_model(X, y))["with gradient"]
        if name == "satellite":
            tasks |= {f"{task}, two threads": on_two(tasks[task]) for task in list(tasks)[1:]}
        elif arguments.engines:
            tasks |= engine_tasks(*matrix, "builtin") | engine_tasks(*matrix, "cholmod")
        with threadpool_limits(1):
            seconds = timing.median_times(
                tasks, 1 if arguments.quick else 3 if name == "satellite" else 7
            )
        yardstick = seconds.pop("T")
        columns[name] = {"basis functions": f"{lattice.n_basis:,}", "T": f"{yardstick:.3f} s"}
        columns[name] |= {task: f"{time / yardstick:.2f} T" for task, time in seconds.items()}
        if name == "rainfall" and not arguments.anisotropic:
            slower = seconds["pm.gp.Marginal gradient"] / seconds["with gradient"]
            columns[name]["... over ours"] = f"{slower:.1f} times"
    print(pd.DataFrame(columns).fillna("").to_string())


if __name__ == "__main__":
    main()
