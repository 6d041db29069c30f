"""Whole jobs with default settings, side by side with an earlier release, each in a new process.

RELEASE is a checkout of it. The times include starting Python. Small fits run beforehand,
so that the loops and the modules are compiled, as they are in an installed package.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from defaults import timed

POSTERIOR = """
import numpy as np, bayesmr as bmr
rain = bmr.datasets.rainfall()[::{step}]
X, y = rain[["x", "y"]], np.log(rain["precip"])
fit = bmr.fit(bmr.Lattice(X), X, y, covariates=rain["elevation"], draws={draws}, random_seed=0)
print("least ESS", round(fit.summary()["ess_bulk"].min()))
"""


def run(checkout: Path, *words: str) -> tuple[float, str]:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {
            "PYTHONPATH": str(checkout.resolve()),
            "PYTHONDONTWRITEBYTECODE": "",
        }
        options = {"cwd": folder, "env": environment, "capture_output": True, "text": True}
        seconds, done = timed(
            lambda: subprocess.run([sys.executable, *words], check=True, **options)
        )
    return seconds, "".join(line for line in done.stdout.splitlines() if line.startswith("least"))


def main() -> None:
    parser, here = argparse.ArgumentParser(description=__doc__), Path(__file__).parents[2]
    parser.add_argument("release", nargs="?", type=Path, default=here)
    parser.add_argument("--meuse", type=Path, help="the Meuse soil samples of the R package sp")
    parser.add_argument("--only", action="append", help="demo, posterior or meuse")
    parser.add_argument("--quick", action="store_true", help="a tiny run, to test the script")
    given = parser.parse_args()
    jobs = {
        "demo": ["-m", "bayesmr", "demo"],
        "posterior": ["-c", POSTERIOR.format(step=1, draws=135)],
    }
    if given.meuse:
        jobs["meuse"] = [
            "-m",
            "bayesmr",
            "fit",
            str(given.meuse.resolve()),
            "--value=zinc",
            "--out=o",
        ]
    for checkout in () if given.quick else (here, given.release):
        run(checkout, "-m", "compileall", "-q", str(checkout.resolve() / "bayesmr"))
        run(checkout, "-c", POSTERIOR.format(step=20, draws=10))
        run(checkout, *jobs.get("meuse", ["-c", ""]))
    for name in ["start"] if given.quick else given.only or jobs:
        words = jobs.get(name, ["-m", "bayesmr", "--version"])
        (now, said), (then, before) = (run(checkout, *words) for checkout in (here, given.release))
        print(
            f"{name}: {now:.1f} s {said}; the release {then:.1f} s {before}; ratio "
            f"{now / then:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
