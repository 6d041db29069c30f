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


def distribution(family, eta, size, params):
    mean, dispersion = np.exp(eta), params.get("dispersion")
    if family.startswith("truncated_"):
        return Truncated(distribution(family.removeprefix("truncated_"), eta, size, params))
    return {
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
