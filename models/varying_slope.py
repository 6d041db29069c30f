"""A response that decays with distance from a river, and a dose whose effect varies over the map.

The mean is not linear in its parameters, and both fields are integrated out. The data are
simulated.
"""

import argparse

import arviz as az
import numpy as np
import pymc as pm

import bayesmr as bmr


def build_model(X: np.ndarray, dose: np.ndarray, y: np.ndarray, X_new: np.ndarray) -> pm.Model:
    """The river runs along the left edge. The predictions are for a dose of 1."""
    with pm.Model() as model:
        height, reach = pm.Normal("height", 0, 5), pm.LogNormal("reach", np.log(0.3), 0.5)
        level = bmr.Field("level", X, stationary=True, nu=1.5, range=0.5)
        slope = bmr.Field("slope", X, stationary=True, nu=1.5)
        (level + slope * dose).marginal_likelihood(
            "y", y, mu=height * pm.math.exp(-X[:, 0] / reach), design=dose, beta_sd=2.0
        )
        # These are drawn jointly, with each other and with the dose's average effect.
        effect = slope.conditional("effect", X_new, mu=model["y_beta"][0])
        curve = height * pm.math.exp(-X_new[:, 0] / reach)
        pm.Deterministic("response", level.conditional("baseline", X_new, mu=curve) + effect)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    n, draws = (30, 10) if parser.parse_args().quick else (250, 500)
    rng = np.random.default_rng(0)
    X, dose, X_new = rng.random((n, 2)), rng.normal(size=n), np.array([[0.1, 0.1], [0.6, 0.9]])

    def truth(X: np.ndarray, dose: np.ndarray | float) -> np.ndarray:
        level = 4 * np.exp(-X[:, 0] / 0.2) + 0.5 * np.sin(7 * X[:, 0] + 5 * X[:, 1])
        return level + (1 + np.cos(4 * X[:, 1])) * dose

    with build_model(X, dose, rng.normal(truth(X, dose), 0.3), X_new):
        idata = bmr.sample(draws, random_seed=0)
    print(az.summary(idata, var_names=["height", "reach", "y_noise", "effect", "response"]))
    print("The true responses:", truth(X_new, 1.0).round(2))


if __name__ == "__main__":
    main()
