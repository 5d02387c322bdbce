import contextlib
from collections import Counter

import numpy as np
import pytest

from tests.oracles.calls import BIAS_REDUCED, CALLS, ORDERED
from tests.oracles.chain import NoWeightsError, UndecidedError
from tests.oracles.drawing import FEATURES, draw
from tests.oracles.pipelines import check

# The first seed of each batch, for each feature.
QUICK_SET = {
    None: [*range(0, 250, 25), 325, 375],
    "ordered": [0, 25],
    "imputations": [0, 25, 50, 75],
    "phases": [0, 25],
    "bias reduction": [0, 25, 50, 75],
}
BATCHES = [(feature, first) for feature, firsts in QUICK_SET.items() for first in firsts]


@pytest.mark.parametrize(("feature", "first"), BATCHES)
def test_random_pipelines_agree_with_the_oracles(feature, first):
    assert Counter(check(seed, feature=feature) for seed in range(first, first + 25))["agrees"] >= 12


def test_random_pipelines_agree_on_each_engine(on):
    features = [None, *FEATURES] * 5
    assert Counter(check(seed, on, feature) for seed, feature in enumerate(features, 450))["agrees"] >= 12


@pytest.mark.parametrize("seed", [1941, 2496], ids=["ranks of rows that only replicates weight", "rounding in slopes"])
def test_pipelines_that_are_hard_to_draw(on, seed):
    assert check(seed, on) == "agrees"


def test_the_quick_set_has_every_call():
    calls = set()
    for feature, first in BATCHES:
        for seed in range(first, first + 25):
            with contextlib.suppress(NoWeightsError, UndecidedError), np.errstate(all="ignore"):
                pipeline = draw(seed, feature)
                calls.add((pipeline.call, pipeline.variance == "bias_reduced"))
    assert calls >= {(name, False) for name in CALLS | ORDERED} | {(name, True) for name in BIAS_REDUCED}
