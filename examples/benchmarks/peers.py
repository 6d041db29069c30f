"""GPBoost, as the benchmarks run it."""

import numpy as np


def vecchia(
    X: np.ndarray,
    y: np.ndarray,
    X_new: np.ndarray,
    *covariates: np.ndarray,
    shape: float = 0.5,
    threads: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """A new value's mean and standard deviation, from a linear trend and a Matérn field.

    Any covariates are those at X and at X_new.
    """
    import gpboost

    X, X_new = X - X.mean(axis=0), X_new - X.mean(axis=0)
    old, new = (
        np.column_stack([np.ones(len(at)), at, *covariates[i : i + 1]])
        for i, at in enumerate((X, X_new))
    )
    model = gpboost.GPModel(
        gp_coords=X, cov_function="matern", cov_fct_shape=shape, gp_approx="vecchia",
        num_neighbors=20, num_parallel_threads=threads,
    )  # fmt: skip
    model.fit(y=y, X=old)
    found = model.predict(gp_coords_pred=X_new, X_pred=new, predict_var=True, predict_response=True)
    return found["mu"], np.sqrt(found["var"])
