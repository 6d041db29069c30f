"""Seconds from starting Python to a first prediction, with an empty and a warm compile cache."""

import argparse
import os
import subprocess
import sys
import tempfile
from time import perf_counter

PROGRAM = """
import numpy as np, bayesmr as bmr
rain = bmr.datasets.rainfall()[::8]
X, y = rain[["x", "y"]], np.log(rain["precip"])
bmr.fit(bmr.Lattice(X, 6, 2), X, y, method="{}", draws=50, random_seed=0).predict(X[:5])
"""


def seconds(method: str, environment: dict[str, str]) -> float:
    began = perf_counter()
    command = [sys.executable, "-c", PROGRAM.format(method)]
    subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)
    return perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one run, with the cache as it is")
    if parser.parse_args().quick:
        print(f"ml: {seconds('ml', {}):.1f} s")
        return
    for method in "ml", "bayes":
        with tempfile.TemporaryDirectory() as cache:
            empty = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
            print(f"{method}: {seconds(method, empty):.1f} s, then {seconds(method, empty):.1f} s")


if __name__ == "__main__":
    main()
