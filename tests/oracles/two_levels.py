"""A random intercept for each PSU, by brute force on a fine grid. Its last coefficients are log standard deviations."""

import numpy as np
from scipy import special

from tests.oracles import estimates as plain

NODES = np.linspace(-6.5, 6.5, 131)
MASSES = special.softmax(-(NODES**2) / 2)


COLUMNS = {
    "cluster_weight": "8.0 + psu % 3",
    "clustered_y": "y + psu % 3",
    "clustered_b": "CASE WHEN b IS NULL OR k > 0 THEN b ELSE psu % 2 END",
    "clustered_m": "m + 2 * (psu % 3)",
}
"""The clusters' weight, and responses that differ enough between clusters to keep their variance from 0."""


def clustered(c, name):
    psu, y = c["psu"], c[name]
    return {"y": y + psu % 3, "b": np.where(c["k"] > 0, y, psu % 2), "m": y + 2 * (psu % 3)}[name]


def at_each_level(c, w, scaling, given):
    """Clusters by rows, with the scaled weights; and the clusters' weights.

    The sample's copies of a cluster multiply its weight, which no adjustment changes.
    """
    labels = np.unique(c["psu"][w != 0])
    members = (c["psu"] == labels[:, None]) & (w != 0)
    within, total, rows = members * w, members @ w, members.sum(axis=1)
    copies = members @ (c["copies"] * c["w"]) / (members @ c["w"])
    between = (8 + labels % 3) * copies if given else total / rows
    factor = {"size": rows / total, "effective": total / (members @ w**2), "none": 1 / between}[scaling]
    return within * factor[:, None], between


def scores(family, x, y, within, between, theta):
    intercepts = np.exp(theta[x.shape[1]]) * NODES
    eta, y, extra = (x @ theta[: x.shape[1]])[:, None] + intercepts, y[:, None], []
    if family == "gaussian":
        z = (y - eta) / np.exp(theta[-1])
        log, slope, extra = -(z**2) / 2, z / np.exp(theta[-1]), [z**2 - 1]
    elif family == "binomial":
        log, slope = y * eta - np.logaddexp(0, eta), y - special.expit(eta)
    else:
        log, slope = y * eta - np.exp(eta), y - np.exp(eta)
    mass = within.T @ (between[:, None] * special.softmax(within @ log + np.log(MASSES), axis=1))
    return np.r_[x.T @ (mass * slope).sum(axis=1), [(mass * part).sum() for part in (slope * intercepts, *extra)]]


def climbed(score, theta, size):
    """A start for Newton's method, by short steps uphill in each coefficient."""
    for _ in range(6):
        value = score(theta)
        bends = [(value - score(theta + 1e-4 * axis)) @ axis / 1e-4 for axis in np.eye(len(theta))]
        theta = theta + (0.8 * value / np.maximum(bends, 0.2 * size)).clip(-0.5, 0.5)
    return theta


def fit(family, response, c, w, whole, scaling="size", given=True):
    """The fit on x, and the scores of any columns at any coefficients. One near a variance of 0 is undecided."""
    if (w < 0).any():
        plain.undecided()
    weights = at_each_level(c, w, scaling, given)

    def score(theta, names="x"):
        return scores(family, plain.matrix(c, *names), clustered(c, response), *weights, theta)

    start = {"gaussian": [3, 1, -0.1, 0], "binomial": [0, 0.3, -0.1], "poisson": [1.3, 0.1, -0.8]}[family]
    theta = plain.solve(score, whole["fit"] if "fit" in whole else climbed(score, np.array(start), weights[1].sum()))
    whole.setdefault("fit", theta)
    return (theta, score) if -2.5 < theta[2] < 0.8 else plain.undecided()
