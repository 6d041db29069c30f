"""The satellite competition of Heaton et al. (2019), beside GPBoost on the same threads.

PATH is a CSV file of its MODIS land temperatures, with the columns longitude, latitude, train and
truth. The last line is JSON, with our scores where train is empty and truth is not.
"""

import argparse
import json
import resource
import warnings
from importlib.util import find_spec
from time import perf_counter

import numpy as np
import pandas as pd

import bayesmr as bmr

EACH = ("alpha", "kappa")
CANDIDATES = {
    "four levels": {"levels": 4, "per_level": EACH, "anisotropic": True},
    "isotropic": {"levels": 5, "per_level": EACH},
    "shared weights and range": {"levels": 5, "anisotropic": True},
    "by level": {"levels": 5, "per_level": EACH, "anisotropic": True},
    "by level, not normalised": {
        "levels": 5,
        "per_level": EACH,
        "anisotropic": True,
        "normalize": False,
    },
}
CHOSEN, NODES = "by level", 20


def select(X: np.ndarray, y: np.ndarray, nodes: int) -> str:
    """By AIC on the training data, in the middle quarter of the region, at the same spacing."""
    half = np.ptp(X, axis=0) * (nodes // 2) / (nodes - 1) / 2
    box = (X.min(axis=0) + X.max(axis=0)) / 2 + np.array([-half, half])
    middle, aic = np.all((box[0] <= X) & (box[1] >= X), axis=1), {}
    for name, options in CANDIDATES.items():
        lattice = bmr.Lattice(box, nodes // 2 + 1, **options)
        fit = bmr.fit(lattice, X[middle], y[middle], method="ml", progressbar=False)
        free = fit.summary().query("note != 'derived'")
        aic[name] = 2 * (len(free) - ("per_level" in options) - fit.loglik)  # the weights sum to 1
        print(f"AIC, {name}: {aic[name]:.1f}", flush=True)
    return min(aic, key=aic.get)


def with_parameters_varied(fit: bmr.Fit, X_new: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """An approximate posterior prediction, with parameters from the estimator's normal law.

    That is Laplace's approximation under a flat prior on their logs. Each draw is then exact.
    """
    from bayesmr.inference.estimate import sampled_params
    from bayesmr.model.prediction import Predictor, Scenario

    draws = sampled_params(fit.additive, fit.estimate, count)
    scenarios = [Scenario(params, fit.data.y) for params in draws]
    found = Predictor(fit.additive, fit.data.rows_at(X_new, None)).predict(
        scenarios, fit.settings.workers
    )
    return found["mean"].values, found["sd_obs"].values


def vecchia(X: np.ndarray, y: np.ndarray, X_new: np.ndarray, *covariates: np.ndarray) -> tuple:
    """Any covariates are those at X and at X_new."""
    import gpboost

    old, new = (
        np.column_stack([np.ones(len(at)), at - X.mean(axis=0), *covariates[i : i + 1]])
        for i, at in enumerate((X, X_new))
    )
    model = gpboost.GPModel(
        gp_coords=X, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(y=y, X=old)
    found = model.predict(gp_coords_pred=X_new, X_pred=new, predict_var=True, predict_response=True)
    return found["mu"], np.sqrt(found["var"])


def read(path: str | None) -> tuple[np.ndarray, ...]:
    if path is None:
        X = np.indices((24, 16)).reshape(2, -1).T.astype(float)
        y = 40 + bmr.spectral.Matern(2, 5).simulate((24, 16), random_seed=0).ravel()
        held = np.arange(y.size) % 7 == 0
        return X[~held], y[~held], X[held], y[held]
    data, coords = pd.read_csv(path), ["longitude", "latitude"]
    train, test = data.dropna(subset="train"), data[data["train"].isna()].dropna(subset="truth")
    return tuple(
        part.to_numpy() for part in (train[coords], train["train"], test[coords], test["truth"])
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?")
    parser.add_argument("--quick", action="store_true", help="a few simulated values instead")
    parser.add_argument("--select", action="store_true", help="choose the model again, untimed")
    parser.add_argument("--bayes", action="store_true", help="add an approximate posterior")
    parser.add_argument("--alone", action="store_true", help="leave GPBoost out")
    arguments = parser.parse_args()
    if not (arguments.path or arguments.quick):
        parser.error("give PATH")
    warnings.simplefilter("ignore", bmr.ResolutionWarning)  # a pixel is finer than any lattice here
    (X, y, X_new, truth), nodes = read(arguments.path), NODES if arguments.path else 2
    chosen = select(X, y, nodes) if arguments.select else CHOSEN

    def scored(mean: np.ndarray, sd: np.ndarray) -> dict[str, float]:
        return {**bmr.score(truth, mean, sd), "seconds": perf_counter() - began}

    began = perf_counter()
    lattice = bmr.Lattice(np.vstack([X, X_new]), nodes, **CANDIDATES[chosen])
    fit = bmr.fit(lattice, X, y, method="ml", progressbar=False)
    found = fit.predict(X_new)
    rows = {"bayesmr": scored(found["mean"], found["sd_obs"])}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(fit, f"{rows['bayesmr']}", f"Peak memory {peak:.2f} GB", sep="\n", flush=True)
    if arguments.bayes or arguments.quick:
        rows["bayesmr, approximate posterior"] = scored(*with_parameters_varied(fit, X_new, 12))
    if not arguments.alone and find_spec("gpboost"):
        began = perf_counter()
        rows["GPBoost"] = scored(*vecchia(X, y, X_new))
    print(pd.DataFrame(rows).T.round(3).to_string())
    print(json.dumps(rows["bayesmr"]))


if __name__ == "__main__":
    main()
