"""Writes the simulated poll in data/ again.

python -m tests.studies.poll
"""

import numpy as np
import polars as pl
from scipy import special

from tests.samples import ROOT

REGIONS = {"North": (700, 420), "South": (700, 610), "West": (600, 350)}
"""Each region's sample size and base weight."""
TARGETS = {
    "age": {"18-34": 29, "35-54": 33, "55+": 38},
    "sex": {"female": 51, "male": 49},
    "degree": {"no": 66, "yes": 34},
}


def poll(seed=1):
    rng = np.random.default_rng(seed)
    region = np.repeat([*REGIONS], [size for size, _ in REGIONS.values()])
    n = len(region)
    answers = {name: rng.choice([*shares], n, p=np.array([*shares.values()]) / 100) for name, shares in TARGETS.items()}
    old, degree = np.searchsorted([*TARGETS["age"]], answers["age"]), answers["degree"] == "yes"
    owner, voted = rng.random(n) < 0.35 + 0.2 * old, rng.binomial(4, special.expit(0.6 * old + 0.7 * degree - 0.8))
    completes = rng.random(n) < special.expit(0.4 * owner + 0.3 * voted + 0.6 * degree + 0.25 * old - 1.3)
    disposition = np.select(
        [rng.random(n) < 0.15, rng.random(n) < 0.08, completes], ["no contact", "ineligible", "complete"], "refusal"
    )
    answers["approves"] = rng.random(n) < special.expit(0.5 * old - 0.9 * degree + 0.1 * voted - 0.4)
    frame = {"id": np.arange(1001, 1001 + n), "region": region, "base_weight": [REGIONS[name][1] for name in region]}
    rows = pl.DataFrame(frame | {"owner": owner * 1, "voted": voted, "disposition": disposition} | answers)
    rows = rows.with_columns(pl.col("approves").cast(int), pl.when(pl.Series(rng.random(n) > 0.04)).then("age"))
    return rows.with_columns(pl.when(disposition="complete").then(pl.col(*answers)))


if __name__ == "__main__":
    poll().write_csv(ROOT / "data/poll.csv")
    targets = [(name, level, share) for name, shares in TARGETS.items() for level, share in shares.items()]
    pl.DataFrame(targets, ["variable", "level", "target"], orient="row").write_csv(ROOT / "data/poll_targets.csv")
