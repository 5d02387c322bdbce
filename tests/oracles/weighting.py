"""Raking to shares, propensity models, trimming by group and the like, for `chain.run`. Each makes its own call."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy import special

import svypolars as sv
from tests.oracles.chain import NoWeightsError, Trim, UndecidedError, indicators, root, tangent_factors


def groups_of(rows, by):
    return indicators(rows[by] if by else 0 * rows["g"]).T


def quantile(values, counts, share):
    """The least value at which the counts reach a share of their sum."""
    if (counts < 0).any():
        raise UndecidedError
    order = np.argsort(values)
    return values[order][np.argmax(np.cumsum(counts[order]) >= (share - 1e-12) * counts.sum())]


@dataclass
class _Totals:
    x: np.ndarray
    totals: np.ndarray

    def matrix(self, rows):
        return self.x


@dataclass
class RakeShares:
    """The column `gappy` has missing values, which keep their share. Without a `size`, each group keeps its own."""

    shares: dict
    by: str | None
    bounds: tuple | None
    size: float | None

    def applied(self, d):
        margins = {name: dict(enumerate(shares * (self.size or 100))) for name, shares in self.shares.items()}
        return d.rake(margins, shares=not self.size, bounds=self.bounds, missing="keep", by=self.by)

    def _equations(self, rows, w):
        columns, totals = [], []
        for name, shares in self.shares.items():
            lacking = np.isnan(rows[name] * 1.0)
            columns += [lacking, *(rows[name] == level for level in range(len(shares)))]
            totals += [w[lacking].sum(), *(shares * w[~lacking].sum())]
        return np.transpose(columns) * 1.0, np.array(totals) * (self.size or w.sum()) / w.sum()

    def factors(self, rows, copies, weight):
        factors = np.zeros(len(weight))
        for inside in groups_of(rows, self.by):
            if not (w := copies * weight * inside).any():
                raise UndecidedError
            x, totals = self._equations(rows, w)
            if ((w @ x == 0) & (totals != 0)).any():
                raise NoWeightsError
            if (w < 0).any():
                raise UndecidedError
            scale, bounds = (self.size or w.sum()) / w.sum(), self.bounds or (0, np.inf)
            basis = np.linalg.svd(x[w != 0], full_matrices=False)
            basis = basis.Vh[basis.S > 1e-9].T

            def factor(at, x=x, basis=basis, scale=scale, bounds=bounds):
                return scale * np.clip(np.exp(x @ basis @ at), *bounds)

            at = root(lambda at, w=w, x=x, t=totals, b=basis: (w * factor(at) @ x - t) @ b / t.sum(), 0 * basis[0])
            if not np.allclose(w * factor(at) @ x, totals, rtol=1e-9):
                raise UndecidedError
            factors += inside * factor(at)
        return factors

    def tangent(self, rows, w, frozen, frozen_w):
        """Raking's convention, around each group's size in the full sample."""
        factors = np.zeros(len(w))
        for inside in groups_of(rows, self.by):
            x, totals = self._equations(rows, w * inside)
            growth = 1 if self.size else w[inside].sum() / frozen_w[inside].sum()
            factors += inside * growth * tangent_factors(_Totals(x, totals / growth), rows, w * inside, frozen)
        return factors


@dataclass
class TrimGroups:
    by: str | None
    upper: float | None
    quantiles: tuple
    keep_total: bool

    def applied(self, d):
        quantiles = dict(zip(["lower_quantile", "upper_quantile"], self.quantiles, strict=True))
        return d.trim(upper=self.upper, keep_total=self.keep_total, by=self.by, **quantiles)

    def factors(self, rows, copies, weight):
        factors = np.zeros(len(weight))
        for inside in groups_of(rows, self.by):
            if not (counts := copies * inside * (weight != 0)).any():
                raise UndecidedError
            low, high = (share and quantile(weight, counts, share) for share in self.quantiles)
            step = Trim(low or -np.inf, high or self.upper, self.keep_total)
            factors += step.factors(rows, copies, weight * inside)
        return factors


@dataclass
class Normalize:
    by: str | None
    in_sample: np.ndarray | None = None

    def applied(self, d):
        return d.normalize(by=self.by)

    def factors(self, rows, copies, weight):
        groups = groups_of(rows, self.by) * 1.0
        if not (groups @ (copies * weight) > 0).all():
            raise UndecidedError
        return (groups @ self.in_sample / (groups @ (copies * weight))) @ groups


def model_matrix(rows):
    return np.column_stack([np.ones(len(rows["a"])), rows["a"], rows["k"]])


def logistic(x, y, w):
    if (w < 0).any():
        raise UndecidedError
    index = x @ root(lambda at: w * (y - special.expit(x @ at)) @ x / w.sum(), 0 * x[0])
    if np.abs(index).max() > 9:
        raise UndecidedError
    return index


@dataclass
class ResponseModel:
    responded: str
    classes: int | None

    def applied(self, d):
        return d.adjust_nonresponse(self.responded, model="~ a + C(k)", classes=self.classes)

    def factors(self, rows, copies, weight, fitted_with=None):
        w, answered = copies * weight, rows[self.responded]
        index = logistic(model_matrix(rows), answered, fitted := w if fitted_with is None else fitted_with)
        if not self.classes:
            return answered / special.expit(index)
        cuts = [quantile(index, fitted, place / self.classes) for place in range(1, self.classes)]
        classes = np.searchsorted(cuts, index)
        everyone, respondents = (np.bincount(classes, part) for part in (w, w * answered))
        if (respondents == 0).any():
            raise UndecidedError
        return answered * (everyone / respondents)[classes]

    def tangent(self, rows, w, frozen, frozen_w):
        """A small change moves no row to another class."""
        return self.factors(rows, 1, w, frozen_w if self.classes else None)


@dataclass
class Treatment:
    target: str

    def applied(self, d):
        return d.weight_treatment("half ~ a + C(k)", target=self.target)

    def factors(self, rows, copies, weight):
        p = special.expit(logistic(model_matrix(rows), rows["half"], copies * weight))
        return {"all": 1, "treated": p, "overlap": p * (1 - p)}[self.target] / np.where(rows["half"], p, 1 - p)


@dataclass
class WeightTo:
    """To a census, which has no error of its own. That part of the variance is in tests/weighting/test_reference.py."""

    method: str
    census: dict

    def applied(self, d):
        reference = sv.design(pl.DataFrame(self.census), weights="w", fraction=1.0)
        return d.weight_to(reference, "~ a + C(k)", method=self.method)

    def factors(self, rows, copies, weight):
        x, w, other, d = model_matrix(rows), copies * weight, model_matrix(self.census), self.census["w"]
        if self.method == "propensity":
            ours = np.arange(len(w) + len(d)) < len(w)
            odds = np.exp(-logistic(np.vstack([x, other]), ours, np.append(w / w.sum(), d / d.sum()))[ours])
            return odds * d.sum() / (w @ odds)
        if self.method == "raking" and (w < 0).any():
            raise UndecidedError
        factor = np.exp if self.method == "raking" else lambda index: 1 + index
        return factor(x @ root(lambda at: (w * factor(x @ at) @ x - d @ other) / d.sum(), [0, 0, 0]))


def draw_step(rng, pick, rows, w, flag, known, replicated):
    """A step whose targets lie near what the weights `w` give."""
    kind = pick(rng, "response", "treatment", "trim", *["rake", "rake", "normalize", "reference"] * known)
    by = pick(rng, None, "region")
    if kind == "response":
        return ResponseModel(flag, pick(rng, None, None, 3))
    if kind == "treatment":
        return Treatment(pick(rng, "all", "treated", "overlap"))
    if kind == "normalize":
        return Normalize(by)
    if kind == "reference":
        census = {
            "a": rng.normal(0.2, 1, 300),
            "k": rng.integers(0, 2, 300),
            "w": rng.uniform(1, 2, 300) * w.sum() / 400,
        }
        return WeightTo(pick(rng, "linear", "raking", "propensity"), census)
    if kind == "trim":
        step = TrimGroups(by, np.quantile(w[w != 0], 0.85) * 1.103, (None, None), bool(rng.random() < 0.7))
        # A quantile's linearized error is Woodruff's, which is no derivative.
        return replace(step, upper=None, quantiles=(pick(rng, None, 0.13), 0.87)) if replicated else step
    rows.setdefault("gappy", np.where(rng.random(len(w)) < 0.15, np.nan, rows["k"]))
    shares = {"g": rng.dirichlet([60] * 3), "gappy": rng.dirichlet([60] * 2)}
    shares = {name: shares[name] for name in pick(rng, ["g"], ["gappy"], ["g", "gappy"], ["g", "gappy"])}
    return RakeShares(shares, by, pick(rng, None, (0.45, 2)), pick(rng, None, None, w.sum()))
