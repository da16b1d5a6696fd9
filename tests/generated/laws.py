"""Random positive laws, each stated twice: for chaospy, and as atoms from SciPy."""

from dataclasses import dataclass

import chaospy
import numpy as np
from scipy import special, stats

KINDS = (
    *("uniform", "beta", "truncated normal", "gamma", "weibull"),
    *("lognormal", "log-uniform", "discrete"),
)
SCORES = np.linspace(-10, 10, 801)  # The trapezoidal rule in the normal score converges fast.
BINS = 1500  # Of a sum's atoms. Merging within them loses 1e-5 of the variance.


@dataclass(frozen=True)
class Atoms:
    """A quadrature for a law."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def certain(cls, value):
        return cls(np.array([float(value)]), np.ones(1))

    @property
    def mean(self):
        return self.weights @ self.values

    @property
    def variance(self):
        return self.weights @ (self.values - self.mean) ** 2

    def scaled(self, factor):
        return Atoms(factor * self.values, self.weights)

    def __add__(self, other):
        """The law of the sum of two independent variables."""
        values = np.add.outer(self.values, other.values).ravel()
        return Atoms(values, np.outer(self.weights, other.weights).ravel()).merged(BINS)

    def merged(self, count):
        """Return at most 2 × count atoms, which keep three moments in each bin of the logarithm."""
        if len(self.values) <= 2 * count:
            return self
        logs = np.log(self.values)
        bins = ((logs - logs.min()) / np.ptp(logs) * (count - 1e-6)).astype(int)
        mass = np.bincount(bins, self.weights)
        filled = mass > 1e-30
        mean = np.bincount(bins, self.weights * self.values) / np.where(filled, mass, 1)
        spread = np.bincount(bins, self.weights * (self.values - mean[bins]) ** 2)
        mean, std = mean[filled], np.sqrt(spread[filled] / mass[filled])
        return Atoms(np.r_[mean - std, mean + std], np.tile(mass[filled] / 2, 2))


@dataclass(frozen=True)
class PositiveLaw:
    """A variable `shift + distribution`, whose reciprocal has a variance."""

    kind: str
    distribution: object
    atoms: Atoms
    shift: float = 0.0


def random_law(rng, kind=None):
    """Return a law whose deviation lies between 3 % and the widest of its kind."""
    kind = kind or KINDS[rng.integers(len(KINDS))]

    def between(low, high):
        """Half of all draws are in the widest quarter of the logarithmic range."""
        share = rng.uniform(0.75, 1) if rng.random() < 0.5 else rng.uniform(0, 1)
        return low * (high / low) ** share

    match kind:
        case "uniform":
            reach = between(0.052, 0.98)
            pair = chaospy.Uniform(1 - reach, 1 + reach), stats.uniform(1 - reach, 2 * reach)
        case "beta":
            a, b = rng.uniform(1, 6, 2)
            reach = between(0.09, 0.98)
            pair = chaospy.Beta(a, b, 1 - reach, 1 + reach), stats.beta(a, b, 1 - reach, 2 * reach)
        case "truncated normal":
            std = between(0.03, 0.6)
            low, high = max(1 - 3 * std, 0.05), 1 + 3 * std
            exact = stats.truncnorm((low - 1) / std, 3, 1, std)
            pair = chaospy.TruncNormal(low, high, 1, std), exact
        case "gamma":
            shape = between(0.03, 0.55) ** -2
            pair = chaospy.Gamma(shape, 1 / shape), stats.gamma(shape, scale=1 / shape)
        case "weibull":
            shape = 1.2 / between(0.03, 0.38)
            pair = chaospy.Weibull(shape), stats.weibull_min(shape)
        case "lognormal":
            sigma = between(0.03, 1.5)
            pair = chaospy.LogNormal(0, sigma), stats.lognorm(sigma)
        case "log-uniform":
            reach = between(0.052, 2 * np.log(10))
            pair = chaospy.LogUniform(-reach, reach), stats.loguniform(*np.exp([-reach, reach]))
        case _:
            trials, chance = int(rng.integers(1, 9)), rng.uniform(0.02, 0.7)
            shift = np.sqrt(trials * chance * (1 - chance)) / between(0.03, 3)
            counts = np.arange(trials + 1)
            atoms = Atoms(shift + counts, stats.binom.pmf(counts, trials, chance))
            return PositiveLaw(kind, chaospy.Binomial(trials, chance), atoms, shift)
    distribution, exact = pair
    tails = special.ndtr(-np.abs(SCORES))
    values = np.where(SCORES < 0, exact.ppf(tails), exact.isf(tails))
    weights = stats.norm.pdf(SCORES)
    return PositiveLaw(kind, distribution, Atoms(values, weights / weights.sum()))
