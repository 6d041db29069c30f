"""The wavelet trend: its band's coverage and its test's level and power, by simulation.

With a path, also the Malindi coral of Cole, Dunbar, McClanahan and Muthiga (2000), from NOAA's
paleoclimatology archive, as a CSV file with the columns year and d18o.
"""

import argparse

import numpy as np
import pandas as pd

from bayesmr.timeseries import simulate_fractional_difference, wavelet_trend


def study(n: int, delta: float, repeats: int) -> dict[str, float]:
    """The alternative is a straight rise of three times the innovations' standard deviation."""
    rng, rise = np.random.default_rng(0), 7 + np.linspace(0, 3 * 0.5, n)
    rows = []
    for noise in simulate_fractional_difference(n, delta, 0.5, draws=repeats, random_seed=rng):
        flat, rising = (
            wavelet_trend(mean + noise, simulations=499, random_seed=rng) for mean in (7, rise)
        )
        inside = np.all((rising.lower <= rise) & (rise <= rising.upper))
        rows.append([inside, flat.pvalue <= 0.05, rising.pvalue <= 0.05])
    return dict(zip(("band's coverage", "level", "power"), np.mean(rows, axis=0), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="the Malindi file")
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    arguments = parser.parse_args()
    if arguments.path:
        coral = -pd.read_csv(arguments.path, index_col="year")["d18o"]
        for decimated in True, False:
            print(
                f"{decimated=}", wavelet_trend(coral, decimated=decimated, random_seed=0), sep="\n"
            )
    designs = [(194, 0.0), (194, 0.25), (194, 0.4), (512, 0.0), (512, 0.4)]
    rows = {key: study(*key, 1 if arguments.quick else 300) for key in designs}
    print(pd.DataFrame(rows).T.rename_axis(["n", "delta"]).round(3))


if __name__ == "__main__":
    main()
