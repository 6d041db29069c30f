"""The lattice as an approximation of other covariances: Nychka et al. (2015), figure 2.

Each level's κ and weight minimise the squared error at 200 distances from the centre of
[-1, 1]², along the first axis.
"""

import argparse

import numpy as np
from matplotlib import pyplot
from scipy import optimize, special

import bayesmr as bmr

DISTANCES = np.linspace(0, 1, 200)
LINE = np.column_stack([DISTANCES, np.zeros(200)])
RANGES = (0.1, 0.5, 1.0)

# Each target's correlation, and the coarsest level's nodes. Whittle's is (d / r) K₁(d / r).
TARGETS = {
    "exponential": {f"range {r}": (bmr.matern(DISTANCES, ls=r), 10) for r in RANGES},
    "Whittle": {
        f"range {r}": (bmr.matern(DISTANCES, ls=r * np.sqrt(2), nu=1), 5 if r == 1 else 10)
        for r in RANGES
    },
    "mixture": {
        "ranges 0.1 and 3": (0.4 * np.exp(-DISTANCES / 0.1) + 0.6 * np.exp(-DISTANCES / 3), 10)
    },
}


def approximate(target: np.ndarray, nodes: int, levels: int, steps: int) -> np.ndarray:
    lattice = bmr.Lattice([[-1, -1], [1, 1]], nodes=nodes, levels=levels)

    def curve(free: np.ndarray) -> np.ndarray:
        kappa, alpha = np.exp(free[:levels]), special.softmax(np.append(0, free[levels:]))
        return lattice.covariance(LINE, LINE[:1], kappa=kappa, alpha=alpha)[:, 0]

    start = np.append(np.full(levels, -1.0), -0.7 * np.arange(1, levels))
    best = optimize.least_squares(
        lambda free: curve(free) - target, start, bounds=(-9, 5), max_nfev=steps, ftol=1e-4
    )
    return curve(best.x)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument("--out", default="lattice_approximation.png")
    arguments = parser.parse_args()
    figure, axes = pyplot.subplots(2, 3, figsize=(11, 6), sharex=True, layout="constrained")
    print(f"{'target':32}levels   RMSE  largest error")
    for (family, targets), (top, bottom) in zip(TARGETS.items(), axes.T, strict=True):
        for index, (name, (target, nodes)) in enumerate(targets.items()):
            top.plot(DISTANCES, target, color="0.75", linewidth=4, label="target")
            for levels, style in (3, "--"), (4, "-"):
                fitted = approximate(target, nodes, levels, 1 if arguments.quick else 60)
                error = fitted - target
                rmse, largest = np.sqrt(np.mean(error**2)), np.abs(error).max()
                print(f"{family + ', ' + name:32}{levels:6} {rmse:6.4f} {largest:14.4f}")
                top.plot(DISTANCES, fitted, "k" + style, linewidth=1, label=f"{levels} levels")
                if index == 0:
                    bottom.plot(DISTANCES, error, "k" + style, linewidth=1)
                    bottom.set(title=f"error, {name}", xlabel="distance", xlim=(0, 0.3))
        top.set_title(family)
    axes[0, 0].set_ylabel("correlation")
    axes[0, 2].legend()
    figure.savefig(arguments.out, dpi=120)


if __name__ == "__main__":
    main()
