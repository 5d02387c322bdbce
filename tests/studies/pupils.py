"""Writes data/pupils.parquet, a simulated sample with the layout of a PISA file.

python -m tests.studies.pupils
"""

import numpy as np
import polars as pl
from scipy import linalg

from tests.samples import ROOT


def pupils(seed=2):
    """80 of 1,500 schools, drawn by size in pairs, and up to 20 pupils from each. Larger schools do better."""
    rng = np.random.default_rng(seed)
    sizes = np.sort(np.ceil(rng.lognormal(4, 0.6, 1_500)).astype(int))
    chances = 80 * sizes / sizes.sum()
    drawn = np.searchsorted(np.cumsum(chances), rng.random() + np.arange(80))
    taken = np.minimum(sizes[drawn], 20)
    school = np.repeat(np.arange(80), taken)
    n, intake = len(school), 0.3 * np.log(sizes[drawn] / 55) + rng.normal(0, 0.4, 80)
    status, girl = intake[school] + rng.normal(0, 0.8, n), rng.random(n) < 0.5
    effect, slope = (55 * intake + rng.normal(0, 35, 80))[school], rng.normal(22, 12, 80)[school]
    skill = 490 + effect + slope * status - 10 * girl + rng.normal(0, 62, n)
    weight = (sizes[drawn] / taken / chances[drawn])[school] * np.where(girl, 1.05, 1.15)
    columns = {"CNTSCHID": school + 1, "girl": girl * 1, "ESCS": status.round(2)}
    columns |= {f"PV{number}MATH": (skill + rng.normal(0, 25, n)).round() for number in range(1, 6)}
    columns |= {"W_SCHGRNRABWT": (1 / chances[drawn])[school].round(2), "W_FSTUWT": weight.round(2)}
    signs = linalg.hadamard(128)[:80, 1 + school // 2] * (-1) ** school
    replicates = {f"W_FSTURWT{r}": (weight.round(2) * (1 + row / 2)).round(3) for r, row in enumerate(signs, 1)}
    return pl.DataFrame(columns | replicates)


if __name__ == "__main__":
    pupils().write_parquet(ROOT / "data/pupils.parquet", compression_level=19, statistics=False)
