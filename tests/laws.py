"""Each law from SciPy, and Laplace's approximation by dense algebra and numerical derivatives."""

import numpy as np
from scipy import special, stats

OWN = {
    "bernoulli": {},
    "binomial": {},
    "poisson": {},
    "negative_binomial": {"dispersion": 0.4},
    "gamma": {"dispersion": 0.3},
    "tweedie": {"dispersion": 1.7, "power": 1.4},
    "student_t": {"noise": 0.8, "df": 4.5},
}
BOUNDED = {
    "beta": {"dispersion": 0.2},
    "ordered_beta": {"dispersion": 0.2, "cut": -1.0, "gap": 2.5},
    "ordinal": {"gaps": np.array([0.8, 1.3])},
}
PARTS = {  # the positive parts that only a hurdle has
    "lognormal": {"dispersion": 0.6},
    "truncated_poisson": {},
    "truncated_negative_binomial": {"dispersion": 0.4},
}


class Truncated:
    """A law of counts, given that they are not zero."""

    def __init__(self, whole):
        self.whole = whole

    def logpdf(self, y):
        return self.whole.logpmf(y) - self.whole.logsf(0)

    def cdf(self, y):
        return 1 - self.whole.sf(y) / self.whole.sf(0)

    def mean(self):
        return self.whole.mean() / self.whole.sf(0)

    def rvs(self, random_state):
        return self.whole.ppf(random_state.uniform(self.whole.cdf(0), 1))


class Tweedie:
    """A Poisson number of gamma values, summed term by term."""

    def __init__(self, mean, dispersion, power):
        self.rate = mean ** (2 - power) / (dispersion * (2 - power))
        self.shape, self.scale = (
            (2 - power) / (power - 1),
            dispersion * (power - 1) * mean ** (power - 1),
        )
        self.j = np.arange(1, 150).reshape(-1, *[1] * np.ndim(mean))

    def logpdf(self, y):
        each = stats.gamma.logpdf(np.where(y > 0, y, 1), self.j * self.shape, scale=self.scale)
        return np.where(
            y > 0, special.logsumexp(stats.poisson.logpmf(self.j, self.rate) + each, 0), -self.rate
        )

    def cdf(self, y):
        each = stats.gamma.cdf(y, self.j * self.shape, scale=self.scale)
        return np.exp(-self.rate) + np.sum(stats.poisson.pmf(self.j, self.rate) * each, 0)

    def rvs(self, random_state):
        return random_state.gamma(random_state.poisson(self.rate) * self.shape, self.scale)


class Ordinal:
    """A logistic variable about η, cut into the classes 1, 2, ..."""

    def __init__(self, eta, cuts):
        self.eta, self.ends = eta, np.concatenate([[-np.inf], cuts, [np.inf]])

    def cdf(self, y):
        return stats.logistic.cdf(self.ends[np.asarray(y, int)], self.eta)

    def logpdf(self, y):
        return np.log(self.cdf(y) - self.cdf(y - 1))

    def rvs(self, random_state):
        return np.searchsorted(self.ends, random_state.logistic(self.eta))


def beta(eta, dispersion):
    return stats.beta(special.expit(eta) / dispersion, special.expit(-eta) / dispersion)


class OrderedBeta:
    """0, a beta value or 1, as an ordinal variable of three classes decides."""

    def __init__(self, eta, dispersion, cut, gap):
        self.kind, self.between = Ordinal(eta, [cut, cut + gap]), beta(eta, dispersion)

    def logpdf(self, y):
        kind = 1 + (y > 0) + (y == 1)
        return self.kind.logpdf(kind) + (kind == 2) * self.between.logpdf(
            np.where(kind == 2, y, 0.5)
        )

    def cdf(self, y):
        inside = self.kind.cdf(1) + np.exp(self.kind.logpdf(2)) * self.between.cdf(y)
        return np.where(y < 1, inside, 1.0)

    def rvs(self, random_state):
        kind = self.kind.rvs(random_state)
        return np.choose(kind - 1, [0, self.between.rvs(random_state=random_state), 1])


def distribution(family, eta, size, params):
    mean, dispersion = np.exp(eta), params.get("dispersion")
    if family.startswith("truncated_"):
        return Truncated(distribution(family.removeprefix("truncated_"), eta, size, params))
    return {
        "beta": lambda: beta(eta, dispersion),
        "ordered_beta": lambda: OrderedBeta(eta, dispersion, params["cut"], params["gap"]),
        "ordinal": lambda: Ordinal(eta, np.append(0, np.cumsum(params["gaps"]))),
        "lognormal": lambda: stats.lognorm(
            np.sqrt(np.log1p(dispersion)), scale=mean / np.sqrt(1 + dispersion)
        ),
        "bernoulli": lambda: stats.binom(1, special.expit(eta)),
        "binomial": lambda: stats.binom(np.asarray(size, int), special.expit(eta)),
        "poisson": lambda: stats.poisson(mean),
        "negative_binomial": lambda: stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean)),
        "gamma": lambda: stats.gamma(1 / dispersion, scale=dispersion * mean),
        "tweedie": lambda: Tweedie(mean, dispersion, params["power"]),
        "student_t": lambda: stats.t(params["df"], eta, params["noise"]),
    }[family]()


def log_density(family, y, eta, size, params):
    found = distribution(family, eta, size, params)
    return found.logpmf(y) if hasattr(getattr(found, "dist", 0), "pmf") else found.logpdf(y)


def laplace(family, y, size, params, mean, K):
    """The log marginal, and η's mode and covariance. Student's t has a constant curvature."""
    steps = 0.02 * np.arange(-3, 4)[:, None]
    first = np.array([-1, 9, -45, 0, 45, -9, 1]) / (60 * 0.02)
    second = np.array([2, -27, 270, -490, 270, -27, 2]) / (180 * 0.02**2)
    eta, a = mean, np.zeros(y.size)
    for _ in range(300):
        terms = log_density(family, y, eta + steps, size, params)
        slope, W = first @ terms, -second @ terms
        if family == "student_t":
            W = np.full(y.size, 2 * np.pi * stats.t.pdf(0, params["df"], 0, params["noise"]) ** 2)
        change = np.linalg.solve(np.eye(y.size) + W[:, None] * K, slope - a)
        a = a + change / max(np.abs(K @ change).max(), 1)
        eta = mean + K @ a
        if np.abs(K @ change).max() < 1e-11:
            break
    B = np.eye(y.size) + K * W
    value = (
        log_density(family, y, eta, size, params).sum() - (a @ K @ a + np.linalg.slogdet(B)[1]) / 2
    )
    return value, eta, np.linalg.solve(B, K)
