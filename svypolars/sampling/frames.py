"""Sampling frames of PSUs or of rows, from which an engine keeps the chosen units without giving up its rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import polars as pl

from svypolars.engines.base import COUNT, Aggregate, Engine, Totals, sum_of
from svypolars.errors import SurveyError, changed_data, listing
from svypolars.expressions.columns import HIDDEN
from svypolars.expressions.tree import ONE, TRUE, Expr, KeyTable, compare, digest, literal, remainder, when
from svypolars.inference.arrays import Array, add_by, ratio
from svypolars.inference.selection import located, points

# The most entries in a table that one pass gives.
_MOST_BUCKETS, _MOST_ROWS = 2**19, 2**20
# About so many rows are searched for equal ones, which matter if they are over this share of a stratum's.
_SEARCHED_ROWS, _EQUAL_SHARE = 2**16, 0.01


class SamplingFrame(ABC):
    """`units` counts each stratum's units, and `rows` its rows. `size` is a unit's, and is 1 for equal chances."""

    units: Array

    def __init__(self, engine: Engine, strata: Sequence[str], labels: Sequence[str], size: str | None) -> None:
        columns, self.engine = engine.columns, engine
        self.size = ONE if size is None else columns.number(size)
        faults = {f"{name!r} is null or NaN": columns.present(name) for name in (*strata, *labels)}
        if size is not None:
            valid = compare(self.size, ">", 0) & compare(self.size, "<", np.inf)
            faults[f"The size {size!r} is null, infinite or not positive"] = valid
        counts = {text: sum_of(when(good, 0.0, 1.0)) for text, good in faults.items()}
        keys = [*map(columns.key, strata)]
        totals = engine.aggregate("count the frame's rows", keys, counts.values())
        if not totals.size:
            raise SurveyError("The data has no rows.")
        for text, count in counts.items():
            if faulty := totals[count].sum():
                raise SurveyError(f"{text} in {faulty:,.0f} row(s). Correct or remove them before drawing.")
        self.strata = KeyTable.distinct(keys, totals.keys)
        self.rows = self._by_stratum(totals, COUNT)

    def _by_stratum(self, totals: Totals, aggregate: Aggregate) -> Array:
        stratum = self.strata.positions(totals.keys[: len(self.strata.keys)], totals.size)
        return add_by(stratum, totals[aggregate], self.strata.size)

    @abstractmethod
    def below(self, limits: Array) -> tuple[Array, Array]:
        """For each stratum, the count of the units whose size reaches its limit, and the total size of the rest."""

    @abstractmethod
    def deviations(self, value: Expr, present: Expr) -> Array:
        """Each stratum's standard deviation of its units' totals."""

    @abstractmethod
    def drawn(self, n: Array, limits: Array, seed: int) -> Engine:
        """The units that reach their stratum's limit, and `n` of the rest."""


class PsuFrame(SamplingFrame):
    """A frame whose units are PSUs. The table of them is held in memory."""

    def __init__(self, engine: Engine, strata: Sequence[str], psu: str, size: str | None) -> None:
        super().__init__(engine, strata, [psu], size)
        ends = [Aggregate(kind, (self.size,)) for kind in ("min", "max")]
        keys = [*self.strata.keys, engine.columns.key(psu)]
        psus = engine.aggregate("find the PSUs", keys, ends if size else [])
        self._psus = KeyTable.distinct(keys, psus.keys)
        order = np.argsort(self._psus.positions(psus.keys, psus.size))
        least, self._sizes = (psus[end][order] if size else np.ones(psus.size) for end in ends)
        if (varying := np.flatnonzero(least < self._sizes * (1 - 1e-9))).size:
            labels = listing(map(self._psus.label, varying.tolist()))
            raise SurveyError(f"The size {size!r} must be the whole PSU's, but varies in {labels}. Total it first.")
        self._stratum = self.strata.positions(self._psus.frame.get_columns()[:-1], psus.size)
        self.units = np.bincount(self._stratum)

    def below(self, limits: Array) -> tuple[Array, Array]:
        certain = self._sizes >= limits[self._stratum]
        return np.bincount(self._stratum, certain), np.bincount(self._stratum, self._sizes * ~certain)

    def deviations(self, value: Expr, present: Expr) -> Array:
        psus = self.engine.aggregate("total each PSU", self._psus.keys, [total := sum_of(when(present, value))])
        totals = psus[total][np.argsort(self._psus.positions(psus.keys, psus.size))]
        gaps = totals - (np.bincount(self._stratum, totals) / self.units)[self._stratum]
        return np.sqrt(ratio(np.bincount(self._stratum, gaps**2), self.units - 1))

    def drawn(self, n: Array, limits: Array, seed: int) -> Engine:
        generator, chosen = np.random.default_rng(seed), self._sizes >= limits[self._stratum]
        order = np.lexsort((generator.random(len(chosen)), self._stratum))
        order = order[~chosen[order]]
        where = points(generator, n, self.below(limits)[1], self.size != ONE)
        chosen[order[located(self._stratum[order], self._sizes[order], *where)[0]]] = True
        return self.engine.filtered(KeyTable(self._psus.keys, self._psus.frame.filter(chosen)).matched)


def _buckets(keys: Sequence[Expr], labels: Sequence[pl.Series], places: Array) -> KeyTable:
    """The table of the buckets at some `places` in their sorted `labels`."""
    return KeyTable(keys, pl.DataFrame({f"key_{at}": label.gather(places) for at, label in enumerate(labels)}))


def _fullest(stratum: Array, rows: Array) -> Array:
    """The places of each stratum's fullest buckets, which is where its equal rows are. `stratum` is sorted."""
    order = np.lexsort((-rows, stratum))
    before = np.cumsum(rows[order]) - rows[order]
    before -= before[np.searchsorted(stratum, stratum)]
    return np.sort(order[before <= _SEARCHED_ROWS / (stratum[-1] + 1)])


class RowFrame(SamplingFrame):
    """A frame whose units are rows. They are put in the order of a hash of their contents, without being sorted.

    One pass totals buckets of hashes. Another lists the hashes in just the buckets that hold a chosen place.
    A draw by size first looks for equal rows, and numbers them if there are many, so that their hashes differ.
    """

    def __init__(self, engine: Engine, strata: Sequence[str], size: str | None) -> None:
        super().__init__(engine, strata, [], size)
        self.units = self.rows.astype(np.int64)

    def _is_small(self, limits: Array) -> Expr:
        return TRUE if self.size == ONE else compare(self.size, "<", self.strata.lookup(limits.copy()))

    def below(self, limits: Array) -> tuple[Array, Array]:
        if self.size == ONE:
            return 0 * self.rows, self.rows
        totals = self.engine.aggregate("total the sizes", self.strata.keys, [sum_of(self.size)], self._is_small(limits))
        return self.rows - self._by_stratum(totals, COUNT), self._by_stratum(totals, sum_of(self.size))

    def deviations(self, value: Expr, present: Expr) -> Array:
        variance = Aggregate("covariance", (value, value))
        totals = self.engine.aggregate("measure each stratum's spread", self.strata.keys, [variance], present)
        n = self._by_stratum(totals, COUNT)
        return np.sqrt(ratio(self._by_stratum(totals, variance) * n, n - 1))

    def _listed(self, purpose: str, keys: Sequence[Expr], where: Expr) -> tuple[list[pl.Series], Array, Array]:
        """The sorted combinations of keys, with their rows and their total size."""
        total = COUNT if self.size == ONE else sum_of(self.size)
        totals = self.engine.aggregate(purpose, keys, [total], where)
        if not totals.size:
            raise changed_data()
        frame = pl.DataFrame({str(place): key for place, key in enumerate(totals.keys)})
        order = frame.select(pl.arg_sort_by(frame.columns)).to_series().to_numpy()
        return frame[order].get_columns(), totals[COUNT][order], totals[total][order]

    def _has_equal_rows(self, buckets: KeyTable, hashed: Expr, small: Expr) -> bool:
        """Whether, in some stratum, more than a few of the rows in these buckets repeat another."""
        labels, copies, _ = self._listed("look for equal rows", [*self.strata.keys, hashed], small & buckets.matched)
        stratum = self.strata.positions(labels[:-1], len(copies))
        return bool((np.bincount(stratum, copies - 1) > _EQUAL_SHARE * np.bincount(stratum, copies)).any())

    def drawn(self, n: Array, limits: Array, seed: int) -> Engine:
        if not n.any():
            return self.engine
        types, small, name = self.engine.columns.types, self._is_small(limits), f"{HIDDEN}hash"
        hashable = (column for column, kind in types.items() if self.engine.in_database or kind != pl.Object)
        contents = [literal(str(seed)), *(Expr("column", value=column) for column in hashable)]
        self.engine = self.engine.with_columns({name: digest(contents)})
        hashed, count = Expr("column", value=name), min(np.sqrt(self.rows.sum() * n.sum()), _MOST_BUCKETS)
        keys = [*self.strata.keys, remainder(hashed, buckets := int(count // self.strata.size) + 1)]
        labels, rows, sizes = self._listed("total the buckets of rows", keys, small)
        stratum = self.strata.positions(labels[:-1], len(rows))
        if self.size != ONE and self._has_equal_rows(_buckets(keys, labels, _fullest(stratum, rows)), hashed, small):
            # Equal rows lie together, and a systematic draw would take that for a stratification.
            copy, name = f"{HIDDEN}equal", f"{HIDDEN}rehash"
            self.engine = self.engine.counted(copy, [hashed])
            self.engine = self.engine.with_columns({name: digest([Expr("column", value=copy), *contents])})
            hashed = Expr("column", value=name)
            keys[-1] = remainder(hashed, buckets)
            labels, rows, sizes = self._listed("total the buckets of rows", keys, small)
            stratum = self.strata.positions(labels[:-1], len(rows))
        where = points(np.random.default_rng(seed), n, np.bincount(stratum, sizes, len(n)), self.size != ONE)
        bucket, place = located(stratum, sizes, *where)
        wanted, chosen = np.unique(bucket), []
        for part in np.split(wanted, np.flatnonzero(np.diff(np.cumsum(rows[wanted]) // _MOST_ROWS)) + 1):
            table = _buckets(keys, labels, part)
            (owner, hashes), copies, hash_sizes = self._listed(
                "list the chosen buckets", [table.code, hashed], small & table.matched
            )
            inside = np.isin(bucket, part)
            picked, _ = located(owner.to_numpy(), hash_sizes, np.searchsorted(part, bucket[inside]), place[inside])
            picked, taken = np.unique(picked, return_counts=True)
            chosen.append(pl.DataFrame({"key_0": hashes.gather(picked), "taken": taken, "copies": copies[picked]}))
        return self._kept(hashed, pl.concat(chosen), small)

    def _kept(self, hashed: Expr, chosen: pl.DataFrame, small: Expr) -> Engine:
        """Rows that are equal in every column share a hash, and only so many of them are taken."""
        table = KeyTable([hashed], chosen.select("key_0"))
        engine = self.engine.filtered(table.matched if small == TRUE else Expr("or", table.matched, ~small))
        if (chosen["taken"] == chosen["copies"]).all():
            return engine
        name, taken = f"{HIDDEN}copy", Expr("float", table.lookup(chosen["taken"]))
        is_surplus = table.matched & compare(Expr("column", value=name), ">", taken)
        return engine.counted(name, [hashed]).filtered(~is_surplus)
