"""Seconds from starting Python to a first small map, with an empty and a warm compile cache."""

import argparse
import os
import subprocess
import sys
import tempfile
from time import perf_counter

PROGRAM = """
import bayesmr as bmr
rain = bmr.datasets.rainfall()[::8]
X, y = rain[["x", "y"]], rain["precip"]
{}.surface(50)
"""
FITS = {
    "the default": 'bmr.Model("precip ~ field(x, y)", rain).fit(random_seed=0)',
    "a lattice": 'bmr.fit(bmr.Lattice(X, 6, 2), X, y, method="ml")',
}


def seconds(name: str, environment: dict[str, str]) -> float:
    began = perf_counter()
    command = [sys.executable, "-c", PROGRAM.format(FITS[name])]
    subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)
    return perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one run, with the cache as it is")
    if parser.parse_args().quick:
        print(f"{seconds('the default', {}):.1f} s")
        return
    for name in FITS:
        with tempfile.TemporaryDirectory() as cache:
            empty = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
            print(f"{name}: {seconds(name, empty):.1f} s, then {seconds(name, empty):.1f} s")


if __name__ == "__main__":
    main()
