"""Run every benchmark, one after another. It takes about an hour.

It needs the extras ``bench`` and ``cholmod``, and Python 3.12 or later: there PyMC uses nutpie.
"""

import argparse
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("satellite", nargs="?", help="the satellite data, to add their benchmarks")
    parser.add_argument(
        "--quick", action="store_true", help="one small one, to check that it works"
    )
    arguments = parser.parse_args()
    names = (
        "posterior",
        "scale",
        "cold_start",
        "poisson",
        "families",
        "wavelet",
        "taper",
        "transforms",
    )
    runs = [["lattice", "--engines"], *([name] for name in names)]
    if arguments.satellite:
        runs[0] += ["--satellite", arguments.satellite]
        runs.append(["satellite", arguments.satellite, "--bayes"])
    for name, *options in [["transforms", "--quick"]] if arguments.quick else runs:
        command = [sys.executable, FOLDER / f"{name}.py", *options]
        print(f"== {name}", flush=True)
        print(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)


if __name__ == "__main__":
    main()
