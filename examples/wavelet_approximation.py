"""How well a decimated root approximates other covariances: Nychka, Wikle and Royle (2002), §4."""

import argparse

import numpy as np
from matplotlib import pyplot
from scipy import special

import bayesmr as bmr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="no effect: this is always quick")
    parser.add_argument("--out", default="wavelet_approximation.png")
    arguments = parser.parse_args()

    x = np.linspace(0, 1, 256)
    line = bmr.Wavelet(x, shape=256, coarse=4, coupled_levels=6)
    deformed = 0.4 * x + 0.6 * special.ndtr((x - 0.57) / 0.1)
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.5), sharey=True, layout="constrained")
    for ax, (name, t) in zip(
        axes, {"exponential": x, "deformed exponential": deformed}.items(), strict=True
    ):
        target, rows = np.exp(-8 * np.abs(t[:, None] - t)), [40, 140, 220]
        ax.plot(x, target[:, rows], color="0.75", linewidth=4)
        for decimation, style in (0.97, "k-"), (0.98, "k--"):
            fitted = line.covariance(x, root=line.approximate(target, decimation=decimation))
            error = np.sqrt(np.mean((fitted - target) ** 2))
            print(f"{name}, {decimation:.0%} decimation: RMSE {error:.4f}")
            ax.plot(x, fitted[:, rows], style, linewidth=0.8)[0].set_label(f"{decimation:.0%}")
        ax.set(title=name, xlabel="x")
    axes[0].set_ylabel("covariance with three points")
    axes[1].legend(loc="lower left", bbox_to_anchor=(0, 0.2))
    figure.savefig(arguments.out, dpi=120)

    square = bmr.Wavelet([[0, 0], [1, 1]], shape=16, coarse=4, coupled_levels=2)
    for decimation, published in (0.97, 0.056), (0.98, 0.033):
        share = square.universal_mask(decimation).nnz / square.n_basis**2
        print(
            f"twelve Matérn masks, {decimation:.0%}: union {share:.1%} (published {published:.1%})"
        )


if __name__ == "__main__":
    main()
