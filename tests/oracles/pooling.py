"""Estimates with their errors and intervals, and Rubin's rules for those of several imputations."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from tests.oracles.chain import UndecidedError

# The way to each scale, its slope, and the way back.
SCALES = {
    "plain": (lambda x: x, np.ones_like, lambda x: x),
    "log": (np.log, lambda x: 1 / x, np.exp),
    "fisher": (np.arctanh, lambda r: 1 / (1 - r**2), np.tanh),
    "fraction": (lambda f: -np.log(1 - f), lambda f: 1 / (1 - f), lambda x: 1 - np.exp(-x)),
    "logit": (special.logit, lambda p: 1 / (p * (1 - p)), special.expit),
    "log-log": (lambda s: -np.log(-np.log(s)), lambda s: -1 / (s * np.log(s)), lambda x: np.exp(-np.exp(-x))),
}


@dataclass
class Answer:
    """What a call must give. An end of an `interval`, a `df` or an `fmi` that is NaN is not compared."""

    estimate: np.ndarray
    vcov: np.ndarray
    n: np.ndarray
    df: np.ndarray
    interval: np.ndarray | None = None
    fmi: np.ndarray | None = None
    keys: list | None = None
    """Each estimate's group, and then its place in that group."""

    def on(self, scale):
        forward, slope, _ = SCALES[scale]
        slopes = slope(self.estimate)
        return replace(self, estimate=forward(self.estimate), vcov=self.vcov * np.outer(slopes, slopes))

    @np.errstate(all="ignore")
    def with_interval(self, scale):
        """The 95% t interval on that scale. An estimate without variance has rules of its own."""
        moved, varies = self.on(scale), np.diag(self.vcov) > 1e-12 * (self.estimate**2 + 1)
        ends = moved.estimate + stats.t.ppf([[0.025], [0.975]], self.df) * np.sqrt(np.diag(moved.vcov))
        return replace(self, interval=np.where(varies, SCALES[scale][2](ends), np.nan))

    def exponentiated(self):
        ratios = np.exp(self.estimate)
        return replace(self, estimate=ratios, vcov=self.vcov * np.outer(ratios, ratios), interval=np.exp(self.interval))


def rubin(answers):
    """Rubin (1987), with the degrees of freedom of Barnard and Rubin (1999). Equal imputations change nothing."""
    if any(answer.keys != answers[0].keys for answer in answers):
        raise UndecidedError
    m, estimates = len(answers), np.array([answer.estimate for answer in answers])
    within, n, complete_df = (np.mean([getattr(a, part) for a in answers], axis=0) for part in ("vcov", "n", "df"))
    between = np.atleast_2d(np.cov(estimates.T))
    total = within + (1 + 1 / m) * between
    share = (1 + 1 / m) * np.diag(between) / np.diag(total)
    large_sample_df = (m - 1) / share**2
    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
    df = 1 / (1 / large_sample_df + 1 / observed_df)
    increase = share / (1 - share)
    fmi = (increase + 2 / (df + 3)) / (increase + 1)
    differ = np.ptp(estimates, axis=0) > 1e-11 * np.abs(estimates).max(axis=0)
    regular = np.where(np.diag(within) > 1e-12 * (estimates[0] ** 2 + 1), 1, np.nan)
    df, fmi = np.where(differ, df, complete_df) * regular, np.where(differ, fmi, 0) * regular
    return Answer(estimates.mean(axis=0), total, n, df, fmi=fmi, keys=answers[0].keys)


def capped_korn_graubard(shares):
    p, n = shares.estimate, shares.n.round()
    size = p * (1 - p) / np.diag(shares.vcov) * (stats.t.ppf(0.975, n - 1) / stats.t.ppf(0.975, shares.df)) ** 2
    cases, others = np.minimum(size, n) * [p, 1 - p]
    return stats.beta.ppf([[0.025], [0.975]], [cases, cases + 1], [others + 1, others])


@np.errstate(all="ignore")
def pooled(answers, scale, centred_on_scale):
    """Intervals are pooled on their own scale, and some estimates come back from that scale too."""
    plain = rubin(answers)
    if scale is None:
        return plain
    moved = replace(rubin([answer.on(scale) for answer in answers]), df=plain.df).with_interval("plain")
    _, slope, back = SCALES[scale]
    interval = back(moved.interval)
    if scale in ("logit", "log-log") and not centred_on_scale:
        # Where that scale is of no use, as for a rare share, the interval is NCHS's.
        interval = np.where(np.ptp(moved.interval, axis=0) / 2 > 3, capped_korn_graubard(plain), interval)
    plain = replace(plain, interval=interval)
    if not centred_on_scale:
        return plain
    stretch = np.sqrt(np.diag(moved.vcov) / np.diag(plain.vcov)) / slope(back(moved.estimate))
    return replace(plain, estimate=back(moved.estimate), vcov=plain.vcov * np.nan_to_num(np.outer(stretch, stretch)))
