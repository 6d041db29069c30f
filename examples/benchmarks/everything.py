"""Run every benchmark, one after another. It takes several hours.

It needs the extras ``bench`` and ``cholmod``. DATA is a folder with heaton_satellite.csv.gz,
classics/, outcomes/ and surveys/, whose sources docs/data.md names.
"""

import argparse
import subprocess
import sys
from pathlib import Path
from time import monotonic

FOLDER = Path(__file__).parent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="to add the benchmarks on real data")
    parser.add_argument(
        "--quick", action="store_true", help="one small one, to check that it works"
    )
    parser.add_argument("--release", type=Path, help="a checkout of a release, to run beside")
    arguments = parser.parse_args()
    names = "small", "posterior", "scale", "cold_start", "wavelet", "taper", "transforms"
    runs = [["lattice", "--engines"], ["poisson", "--short"], *([name] for name in names)]
    runs += [["own_models", "--draws", "200"]]
    if data := arguments.data:
        pixels, canopy = data / "heaton_satellite.csv.gz", data / "classics" / "canopy.csv.gz"
        runs += [["medium", "--canopy", canopy, "--satellite", pixels], ["satellite", pixels]]
        runs += [["medium", "--lattice", "--canopy", canopy, "--only=canopy", "--only=clustered"]]
        runs += [["own_models", data / "outcomes" / "missouri_tcdd.csv", "--draws", "4000"]]
        given = "--canopy", canopy, "--winds", data / "jason3_wind.csv.gz"
        runs += [["default_speed", "canopy", "winds", "growth", "maps", *given]]
        runs += [["families", "speed", "growth", "--data", data / "surveys"]]
    if arguments.release:
        meuse = ["--meuse", data / "classics" / "meuse.csv"] if data else []
        runs += [["releases", arguments.release, *meuse]]
    for name, *options in [["transforms", "--quick"]] if arguments.quick else runs:
        command = [sys.executable, FOLDER / f"{name}.py", *options]
        print(f"== {name}", flush=True)
        began = monotonic()
        print(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)
        print(f"{name} took {(monotonic() - began) / 60:.1f} minutes", flush=True)


if __name__ == "__main__":
    main()
