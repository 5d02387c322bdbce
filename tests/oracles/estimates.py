"""Statistics, fits and tested vectors as plain functions of some complete rows `c` and their weights `w`."""

import numpy as np
from scipy import special, stats

from tests.oracles.chain import UndecidedError


def mean(values, w):
    return w @ values / w.sum()


def variance(values, w, n):
    return n / (n - 1) * mean((values - mean(values, w)) ** 2, w)


def shares(values, levels, w):
    return np.array([mean(values == level, w) for level in levels])


def interactions(first, second, w):
    """Each cell's share less the product of its margins, outside the first row and column."""
    cells = np.array([shares(np.where(first == a, second, -1), np.unique(second), w) for a in np.unique(first)])
    return (cells - np.outer(cells.sum(axis=1), cells.sum(axis=0)))[1:, 1:].ravel()


def matrix(c, *names):
    return np.column_stack([np.ones(len(c["x"])), *(c[name] for name in names)])


def solve(score, start):
    """Newton's method with a numerical derivative. A fit near separation is left undecided."""
    theta, step = np.array(start, dtype=float), np.inf
    for _ in range(40):
        value = score(theta)
        if np.abs(step).max() > 1e-4:
            slopes = np.array([(score(theta + h) - value) / 1e-7 for h in 1e-7 * np.eye(len(theta))]).T
            if not np.isfinite(slopes).all() or np.linalg.cond(slopes) > 1e6:
                break
        step = np.linalg.solve(slopes, value)
        theta = theta - step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-8:
            return theta if np.abs(theta).max() < 9 else undecided()
    return undecided()


def undecided():
    raise UndecidedError


# Each gives the rows' scores, rows by parameters.


def linear(x, y, beta):
    return x * (y - x @ beta)[:, None]


def normal(x, y, theta):
    z = (y - x @ theta[:-1]) / np.exp(theta[-1])
    return np.column_stack([x * (z / np.exp(theta[-1]))[:, None], z**2 - 1])


def logistic(x, y, beta):
    return x * (y - special.expit(x @ beta))[:, None]


def probit(x, y, beta):
    sign = 2 * y - 1
    return x * (sign * stats.norm._pdf(x @ beta) / special.ndtr(sign * (x @ beta)))[:, None]


def poisson(x, y, beta):
    return x * (y - np.exp(x @ beta))[:, None]


def negative_binomial(x, y, theta):
    mean, size = np.exp(x @ theta[:-1]), np.exp(theta[-1])
    in_size = special.digamma(y + size) - special.digamma(size) - np.log1p(mean / size) + (mean - y) / (mean + size)
    return np.column_stack([x * (size * (y - mean) / (size + mean))[:, None], size * in_size])


def exponential_mean(x, y, beta):
    """Least squares for the mean exp(xβ)."""
    return x * ((y - np.exp(x @ beta)) * np.exp(x @ beta))[:, None]


def ordinal(x, y, theta):
    """Three levels and the logit link. The first column of x is not used."""
    cuts = np.array([-np.inf, *theta[-2:], np.inf])
    high, low = (special.expit(cuts[y.astype(int) + up] - x[:, 1:] @ theta[:-2]) for up in (1, 0))
    a, b = high * (1 - high) / (high - low), low * (1 - low) / (high - low)
    return np.column_stack([x[:, 1:] * (b - a)[:, None], *(a * (y == k) - b * (y == k + 1) for k in (0, 1))])


def multinomial(x, y, theta):
    chances = special.softmax(np.column_stack([0 * y, x @ theta.reshape(2, -1).T]), axis=1)
    return np.hstack([x * ((y == k) - chances[:, k])[:, None] for k in (1, 2)])


def instrumented(x, y, beta):
    """The last column's cube root is its instrument, so the derivative is not symmetric."""
    return np.column_stack([x[:, :-1], np.cbrt(x[:, -1])]) * (y - x @ beta)[:, None]


def fit(scores, x, y, w, start):
    used = w != 0
    return solve(lambda theta: w[used] @ scores(x[used], y[used], theta) / np.abs(w).sum(), start)


def gini(values, w):
    return w @ np.abs(values[:, None] - values) @ w / (2 * w.sum() * (w @ values))


def correlation(x, y, w):
    x, y = x - mean(x, w), y - mean(y, w)
    return mean(x * y, w) / np.sqrt(mean(x * x, w) * mean(y * y, w))


def standardized(w, classes, shares):
    sizes = np.array([w @ (classes == own) for own in range(len(shares))])
    return w * (np.array(shares) * w.sum() / sizes)[classes] if sizes.all() else undecided()


def mid_ranks(values, w):
    return (np.sign(values[:, None] - values) + 1) / 2 @ w / w.sum()


def quantile(values, w, p):
    """The least value whose weighted distribution function reaches p. There is none outside 0 to 1."""
    if (w < 0).any() or not w.any():
        undecided()  # That function may reach p several times.
    ordered = np.unique(values[w != 0])
    return ordered[np.argmax((values <= ordered[:, None]) @ w / w.sum() >= p)] if 0 <= p <= 1 else np.nan


def woodruff(values, w, share, error, df):
    """A quantile's interval: the t interval of the share at or below it, mapped back."""
    return [quantile(values, w, end) for end in share + stats.t.ppf([0.025, 0.975], df) * error]


def density(values, w, at, bandwidth):
    """The weight for each unit of the values, by a normal kernel."""
    return w @ stats.norm.pdf(values, at, bandwidth)


def silverman(values, w):
    """His rule of thumb from the quartiles (1986, equation 3.29)."""
    return 0.79 * (quantile(values, w, 0.75) - quantile(values, w, 0.25)) * np.count_nonzero(w) ** (-1 / 5)


# Survival: `c` has each row's entry, time and event b.


def risk_sets(c, w):
    """The event times, and who is at risk and who has the event at each."""
    times = np.unique(c["time"][(c["b"] == 1) & (w != 0)])[:, None]
    return times[:, 0], (c["entry"] < times) & (times <= c["time"]), (c["time"] == times) & (c["b"] == 1) & (w != 0)


def kaplan_meier(c, w, at):
    times, at_risk, events = risk_sets(c, w)
    return np.array([np.prod((1 - events @ w / (at_risk @ w))[times <= time]) for time in at])


def hazard_steps(c, w, eta, efron):
    """For each event: its time, the hazard that it adds, and each row's part in its risk set."""
    times, at_risk, events = risk_sets(c, w)
    counts = events.sum(axis=1)
    place, spared = np.repeat(np.arange(len(times)), counts), np.concatenate([np.arange(d) / d for d in [0, *counts]])
    parts = (at_risk[place] - efron * spared[:, None] * events[place]) * w * np.exp(eta)
    if (parts.sum(axis=1) < 0.5 * np.abs(parts).sum(axis=1)).any():
        undecided()  # Negative weights nearly cancel a risk set, and the score has several roots.
    return times[place], (events @ w / counts)[place] / parts.sum(axis=1), parts


def cox_score(c, w, x, beta, efron=True, clock=np.ones_like):
    times, hazards, parts = hazard_steps(c, w, x[:, : len(beta)] @ beta, efron)
    return (w * c["b"] * clock(c["time"])) @ x - (hazards * clock(times)) @ parts @ x


def cox(c, w, efron=True, start=(0,), strata=None):
    each = [c["x"] == c["x"]] if strata is None else [c[strata] == level for level in np.unique(c[strata])]
    parts = [({name: values[own] for name, values in c.items()}, w[own]) for own in each]
    return solve(lambda at: sum(cox_score(c, w, c["x"][:, None], at, efron) for c, w in parts) / np.abs(w).sum(), start)


def cox_survival(c, w, beta, x, at):
    times, hazards, _ = hazard_steps(c, w, c["x"] * beta, True)
    return np.exp(-np.outer([hazards[times <= time].sum() for time in at], np.exp(x * beta)))
