"""By simulation: the Whittle intervals' coverage, and each test's level and power at 5%."""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import bayesmr as bmr
from bayesmr.spacetime import SpaceTimeMatern, separability_probability, separability_test
from bayesmr.spectral import Matern, Mixture

SHAPE, CUBE = (48, 48), (48, 16, 16)
SHORT, LONG = Matern(2.0, 1.5, 0.5), Matern(2.0, 16.0, 1.5)
RAMP = np.linspace(1, 1.5, SHAPE[0])[:, None]
Simulator = Callable[..., np.ndarray]


def plain(model: Matern | Mixture, spacing: object = 1.0) -> Simulator:
    return partial(model.simulate, SHAPE, spacing)


def modulated(model: Matern, power: float = 1.0) -> Simulator:
    return lambda random_seed: RAMP**power * model.simulate(SHAPE, random_seed=random_seed)


def cube(scale: float, separability: float) -> Simulator:
    return partial(SpaceTimeMatern(2.0, scale, scale, 2.0, separability).simulate, CUBE)


def cases() -> dict[tuple[str, str], Simulator]:
    rough_to_smooth = Mixture([Matern(2, 4, 0.5), Matern(2, 4, 1.5)], [[0, 24], [47, 24]], 36)
    found = {
        (test, f"null, {name} range"): plain(model)
        for test in ("stationarity", "modulation", "isotropy")
        for name, model in (("short", SHORT), ("long", LONG))
    }
    return found | {
        ("stationarity", "null, elongated 2 to 1"): plain(Matern(2, 6, 1), (1, 2)),
        ("stationarity", "sd rising by half"): modulated(SHORT),
        ("modulation", "null, short range, sd more than doubling"): modulated(SHORT, 2),
        ("modulation", "null, long range, sd more than doubling"): modulated(LONG, 2),
        ("modulation", "nu from 0.5 to 1.5"): plain(rough_to_smooth),
        ("isotropy", "elongated 1.25 to 1"): plain(Matern(2, 4, 1), (1, 1.25)),
        ("randomness", "null"): plain(Matern(2.0, 1e-3)),
        ("randomness", "null, skewed"): lambda random_seed: random_seed.exponential(size=SHAPE),
        ("randomness", "neighbours correlate at 0.08"): plain(Matern(2.0, 0.4)),
        ("separability", "null, short range"): cube(0.7, 1.0),
        ("separability", "null, long range"): cube(8.0, 1.0),
        ("separability", "separability 0, short range"): cube(0.7, 0.0),
        ("separability", "separability 0.5, scale 2"): cube(2.0, 0.5),
    }


def rejections(test: str, simulate: Simulator, repeats: int) -> dict[str, float]:
    run = separability_test if test == "separability" else getattr(bmr.spectral, f"{test}_test")
    rng = np.random.default_rng(0)
    results = [
        run(5 + simulate(random_seed=rng), simulations=99, random_seed=rng) for _ in range(repeats)
    ]
    return {
        "simulated": np.mean([result.pvalue <= 0.05 for result in results]),
        "asymptotic": np.mean([result.asymptotic_pvalue <= 0.05 for result in results]),
    }


def coverage(estimator: Callable, missing: float, side: int, repeats: int) -> pd.Series:
    truth, rng = pd.Series({"sigma": 2.0, "ls": 8.0, "nu": 1.0}), np.random.default_rng(0)
    fields = 5 + Matern(**truth).simulate((side, side), draws=repeats, random_seed=rng)
    fields[rng.random(fields.shape) < missing] = np.nan
    tables = [estimator(field).summary().reindex(truth.index) for field in fields]
    inside = pd.DataFrame([t["lower"].le(truth) & t["upper"].ge(truth) for t in tables]).mean()
    means = pd.DataFrame([t["estimate"] for t in tables]).mean()
    return pd.concat({"mean": means, "coverage": inside.where(means.notna())})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument("--repeats", type=int, default=200)
    arguments = parser.parse_args()
    side, repeats = (32, 1) if arguments.quick else (128, arguments.repeats)
    chosen = list(cases().items())[:: 6 if arguments.quick else 1]
    rates = {key: rejections(key[0], simulate, repeats) for key, simulate in chosen}
    print("Rejections at 5%", pd.DataFrame(rates).T.sort_index().to_string(), sep="\n", flush=True)
    rows = {
        "whittle": coverage(bmr.spectral.whittle, 0.0, side, repeats),
        "whittle, 20% missing": coverage(bmr.spectral.whittle, 0.2, side, repeats),
        "least_squares": coverage(bmr.spectral.least_squares, 0.0, side, repeats),
        "log_linear": coverage(bmr.spectral.log_linear, 0.0, side, repeats),
    }
    print("Matérn with sigma 2, ls 8, nu 1", pd.DataFrame(rows).T.round(3).to_string(), sep="\n")
    rng, right = np.random.default_rng(0), []
    for separable in [True, False] * (1 + repeats // 20):
        found = separability_probability(cube(0.7, float(separable))(random_seed=rng))
        right.append(found.probability if separable else 1 - found.probability)
    print(f"The true model's posterior probability, in {len(right)} cubes: least {min(right):.3f}")


if __name__ == "__main__":
    main()
