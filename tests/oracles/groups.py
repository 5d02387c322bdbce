"""Groups with their subtotals, classes of equal weight, and combinations of the estimates of several groups."""

import itertools
from dataclasses import dataclass

import numpy as np

from tests.oracles import estimates

# A null group comes after the values of its column, and a subtotal after both.
NULL, ROLLED_UP = 98, 99


@dataclass
class Grouping:
    verb: str = "group_by"
    columns: tuple = ()

    @property
    def sets(self):
        prefixes = [self.columns[:count] for count in range(len(self.columns) + 1)]
        return {
            "group_by": [self.columns],
            "rollup": prefixes,
            "cube": [part for prefix in prefixes for part in itertools.combinations(self.columns, len(prefix))],
            "grouping_sets": [(), *((name,) for name in self.columns)],
        }[self.verb]

    def members(self, rows, weighted):
        """The rows of each group that has some weight, by its key, in the order of the package's tables."""
        groups = {}
        for kept in self.sets:
            labels = [rows[name] if name in kept else np.full(len(weighted), ROLLED_UP) for name in self.columns]
            labels = np.array(labels).reshape(-1, len(weighted)).T
            groups |= {tuple(key): (labels == key).all(axis=1) for key in labels[weighted].tolist()}
        return dict(sorted(groups.items()))

    def keys_in(self, table, labels):
        """The key of each row of a table, whose `grouping` has a bit for each of the `labels` columns."""
        assert (table.columns[-1] == "grouping") == (self.verb != "group_by")

        def label(row, name):
            if row.get("grouping", 0) >> labels[::-1].index(name) & 1:
                return ROLLED_UP if row[name] is None else None
            return NULL if row[name] is None else row[name]

        return [tuple(label(row, name) for name in self.columns if name in labels) for row in table.to_dicts()]


@dataclass
class Cut:
    """Classes of a column, which are made after the first `place` steps of the chain."""

    place: int
    column: str
    count: int

    def classes(self, rows, weight):
        values = rows[self.column]
        known = np.isfinite(values)
        cuts = [estimates.quantile(values[known], weight[known], k / self.count) for k in range(1, self.count)]
        return np.where(known, 1 + (values[:, None] > cuts).sum(axis=1), NULL)


# Each takes a later estimate and an earlier one. Ratios are on the log scale, where they are tested and pooled.
FORMULAS = {
    "difference": lambda later, earlier: later - earlier,
    "ratio": lambda later, earlier: np.log(later / earlier),
    "odds_ratio": lambda later, earlier: np.log(later / (1 - later) / (earlier / (1 - earlier))),
    "contrast": lambda later, earlier: 3 * later - 0.5 * earlier,
    "transform": lambda later, earlier: later * earlier + later,
}


@dataclass
class Combination:
    """Of estimates that differ only in the first group column. Without `pairs`, of its first two groups."""

    how: str
    pairs: str | None

    def places(self, keys):
        """Each combination's later and earlier estimate. `keys` has each estimate's group, then its place in it."""
        levels = sorted({key[0] for key in keys} - {ROLLED_UP})
        if len(levels) < 2:
            estimates.undecided()
        wanted = {
            "reference": [(levels[0], level) for level in levels[1:]],
            "all": [*itertools.combinations(levels, 2)],
            "successive": [*itertools.pairwise(levels)],
            "overall": [(ROLLED_UP, level) for level in levels],
            None: [levels[:2]],
        }[self.pairs]
        pairs = [(key, (earlier, *key[1:])) for key in keys for earlier, later in wanted if later == key[0]]
        if self.pairs is None and len(keys) != len(pairs) * len({key[0] for key in keys}):
            estimates.undecided()
        pairs = [[keys.index(key) for key in pair] for pair in pairs if pair[1] in keys]
        return np.transpose(pairs) if pairs else estimates.undecided()

    def at(self, values, keys):
        """The combinations' values and keys, and their gradients by a complex step."""
        later, earlier = self.places(keys)
        if self.how == "trend":
            series = [keys[place][1:] for place in later]
            times = np.array([key[0] for key in keys], float)
            if NULL in times:
                estimates.undecided()
            centred = np.array([[key[1:] == one for key in keys] for one in series]) * (times - times.mean())
            slopes = centred / np.square(centred).sum(axis=1, keepdims=True)
            return slopes @ values, series, slopes
        formula, moved = FORMULAS[self.how], values[:, None] + 1e-30j * np.eye(len(values))
        combined = formula(values[later], values[earlier])
        if not np.isfinite(combined).all() or (self.how == "odds_ratio" and (np.abs(values - 0.5) > 0.5).any()):
            estimates.undecided()
        shown = [keys[place][self.pairs is None :] for place in later]
        return combined, shown, formula(moved[later], moved[earlier]).imag * 1e30
