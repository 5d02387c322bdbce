"""The two laws, and the variance of a total, written out stratum by stratum."""

from dataclasses import dataclass, replace

import numpy as np

from tests.oracles.chain import NoWeightsError, UndecidedError


@dataclass
class Plan:
    """Each row's stratum, PSU and second-stage unit, and the chances of selection; 0 means with replacement.

    Unequal chances of 1 have a stratum of their own, which is `apart`.
    """

    stratum: np.ndarray
    psu: np.ndarray
    unit: np.ndarray
    chance: np.ndarray
    later_chance: np.ndarray | None
    apart: np.ndarray
    clustered: bool
    policy: str

    def children(self, parents, labels):
        """For each parent, its rows and those of each of its units."""
        for parent in np.unique(parents):
            rows = parents == parent
            yield rows, [labels == label for label in np.unique(labels[rows])]


def derivatives(units, estimate):
    """Law 1: each unit's effect on the estimate, put on its first row. Rows of a negative label are in no unit."""
    effects = np.zeros((len(units), len(estimate(np.ones(len(units))))))
    for label in np.unique(units[units >= 0]):
        step = 1e-5 * (units == label)
        effects[step.argmax()] = (estimate(1 + step) - estimate(1 - step)) / 2e-5
    return effects


def average_scale(plan, parents, labels, chance, members):
    """Among the parents that have members, all of them over those with an estimate of their variance."""
    counts = np.zeros((2, members.shape[1]))
    for rows, units in plan.children(parents, labels):
        lonely, inside = len(units) == 1 and chance[rows][0] < 1, members[rows].any(axis=0)
        if lonely and inside.any() and plan.policy == "fail":
            raise NoWeightsError
        if not (parents is plan.stratum and plan.apart[rows][0]):
            counts[int(lonely)] += inside
    if plan.policy != "average":
        return np.ones(members.shape[1])
    if parents is plan.stratum and ((counts[0] == 0) & (counts[1] > 0)).any():
        raise UndecidedError
    return 1 + np.where(counts[0] > 0, counts[1] / np.maximum(counts[0], 1), 0)


def check_lonely(plan, members):
    """The scales of the first stage and of any second."""
    later = plan.later_chance is not None and average_scale(plan, plan.psu, plan.unit, plan.later_chance, members)
    return average_scale(plan, plan.stratum, plan.psu, plan.chance, members), later


def linearized(plan, t, members, kind):
    """The covariance of the totals of `t`. `members` marks, for each column, the rows that count for a lonely PSU."""
    (first, second), strata = check_lonely(plan, members), list(plan.children(plan.stratum, plan.psu))
    reached = sum(len(units) * members[rows].any(axis=0) for rows, units in strata)
    everyone = sum(1 / plan.chance[unit][0] for _, units in strata for unit in units) if plan.chance.all() else np.nan
    total = np.zeros((t.shape[1],) * 2)
    for rows, units in strata:
        totals, k = np.array([t[unit].sum(axis=0) for unit in units]), len(units)
        chances = np.array([plan.chance[unit][0] for unit in units])
        size = np.sum(1 / chances) if chances.all() else np.inf
        corrections = {
            "design": 1 - chances,
            "superpopulation": 1 - (chances if plan.clustered else (everyone - size) / (size * (everyone - 1))),
            "superpopulation_approx": 1 - 1 / size,
        }.get(kind, 1.0)
        if k > 1:
            gaps = (totals - totals.mean(axis=0)) * np.sqrt(first)
            total += k / (k - 1) * (gaps.T * corrections) @ gaps
        elif plan.policy == "adjust" and chances[0] < 1:
            gap = (totals - t.sum(axis=0) / np.maximum(reached, 1)) * members[rows].any(axis=0)
            total += (gap.T * corrections) @ gap
        whole = totals.sum(axis=0)
        if kind == "superpopulation" and plan.clustered:
            total += everyone / (everyone - 1) * (totals.T * chances) @ totals
        elif kind == "superpopulation":
            whole = whole - size * t.sum(axis=0) / everyone
            total += everyone / (everyone - 1) * np.outer(whole, whole) / size
        elif kind in ("superpopulation_approx", "scott_wild"):
            total += np.outer(whole, whole) / size
    if kind == "design" and plan.later_chance is not None:
        for rows, units in plan.children(plan.psu, plan.unit):
            if len(units) > 1:
                totals = np.array([t[unit].sum(axis=0) for unit in units]) * np.sqrt(second)
                share = plan.chance[rows][0] * (1 - plan.later_chance[rows][0])
                total += share * len(units) * np.atleast_2d(np.cov(totals.T))
    return total


def of_second_phase(plan, e, chances, pairs, kind):
    """What a second phase adds to `linearized` (Särndal, Swensson and Wretman 1992, result 9.3.1).

    `e` has each row's effect through the second phase alone. The first phase's variance is a sum over pairs of rows,
    in which a pair of `e` must be weighted by its chance of being seen. The second's is Horvitz and Thompson's.
    """
    first = linearized(plan, np.eye(len(e)), np.ones((len(e),) * 2, dtype=bool), kind)
    reweighted = np.outer(chances, chances) / pairs
    return e.T @ (first * (reweighted - 1)) @ e + e.T @ (1 - reweighted) @ e


def bell_mccaffrey(plan, rows, x, w, contrasts):
    """Bell and McCaffrey (2002), for the regression of some `rows` on `x`, which is scaled by the working variance.

    Gives the matrix that takes the scaled residuals to each contrast's adjusted terms, one for each row, and the matrix
    that makes those residuals of the working model's errors.
    """
    bread, psu = np.linalg.inv((x.T * w) @ x), plan.psu[rows]
    residual_maker = np.eye(len(w)) - x @ bread @ x.T * w
    residual_covariance, adjust = residual_maker @ residual_maker.T, np.zeros((len(w),) * 2)
    for label in np.unique(psu):
        block = np.ix_(psu == label, psu == label)
        values, vectors = np.linalg.eigh(residual_covariance[block])
        adjust[block] = vectors * np.where(values > 1e-9, values.clip(1e-9) ** -0.5, 0) @ vectors.T
    return adjust @ (w[:, None] * x) @ bread @ np.transpose(contrasts), residual_maker


def satterthwaite(plan, terms):
    """The degrees of freedom of a variance whose rows' terms are `terms` times independent standard normal errors.

    In them a stratum's PSUs have their mean chance.
    """
    spread = np.zeros((terms.shape[1],) * 2)
    for _, units in plan.children(plan.stratum, plan.psu):
        if len(units) > 1:
            correction = 1 - np.mean([plan.chance[unit][0] for unit in units])
            spread += correction * len(units) * np.cov((np.array(units) @ terms).T)
    if not np.trace(spread) > 1e-9 * np.square(terms).sum():
        raise UndecidedError
    return np.trace(spread) ** 2 / np.square(spread).sum()


def bias_reduced(plan, rows, x, w, contrasts):
    """The loadings of `bell_mccaffrey`, and each contrast's degrees of freedom."""
    loadings, residual_maker = bell_mccaffrey(plan, rows, x, w, contrasts)
    placed = np.eye(len(rows))[:, rows]
    return loadings, np.array([satterthwaite(plan, placed * column @ residual_maker) for column in loadings.T])


def by_shares(plan, t, is_total):
    """The general correction of one estimate, from the rows' influence `t`: each row's factor, and the df.

    A PSU with the share p of the squares is inflated by (1 − 1/U)/(1 − p), and p counts as 0.75 at most.
    """
    if np.square(t).sum() < 1e-10:
        raise UndecidedError  # The weighting fixes it, and the shares are those of rounding errors.
    _, psu = np.unique(plan.psu, return_inverse=True)
    shares = np.bincount(psu, t**2) / np.square(t).sum()
    factors = (1 - 1 / len(shares)) / (1 - np.minimum(shares, max(0.75, 1 / len(shares))))
    return np.ones(len(t)) if is_total else factors[psu], satterthwaite(plan, np.diag(t))


def between_psus(plan, t, members):
    """The first stage's part of `linearized`."""
    return linearized(replace(plan, later_chance=None), t, members, "design")


def jackknife(plan):
    """Each replicate's factors, its multiplier, and the rows of its PSU if that is a lonely one."""
    count = len(np.unique(plan.psu))
    for rows, units in plan.children(plan.stratum, plan.psu):
        for unit in units:
            k, correction = len(units), 1 - plan.chance[unit][0]
            if k > 1 and correction > 0:
                yield np.where(rows, k / (k - 1) * ~unit, 1.0), correction * (k - 1) / k, None
            elif correction > 0 and plan.policy == "adjust":
                yield 1.0 * ~unit + 1 / count, correction, unit


def replicated(deviations, multipliers, about_mean):
    """Law 2. `multipliers` has one for each replicate and estimate. A replicate without an estimate is left out."""
    counted = np.isfinite(deviations) & (multipliers > 0)
    deviations = np.where(counted, deviations, 0)
    if about_mean:
        deviations = np.where(counted, deviations - deviations.sum(axis=0) / np.maximum(counted.sum(axis=0), 1), 0)
    return (deviations * np.sqrt(multipliers)).T @ (deviations * np.sqrt(multipliers))


def degrees_of_freedom(plan, members, superpopulation):
    strata = np.where(superpopulation & (plan.chance == 1), -1, plan.stratum)
    return np.array([len(np.unique(plan.psu[own])) - len(np.unique(strata[own])) for own in members.T])
