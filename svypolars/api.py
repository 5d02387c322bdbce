"""The public names, which the package loads when the first of them is used."""

from svypolars.designs.constructors import design, preset_design, replicate_design
from svypolars.designs.design import Design
from svypolars.estimates.ratio_mean import ratio_mean
from svypolars.estimates.results import Estimates
from svypolars.estimates.statistics import Statistic, count, mean, proportion, quantile, ratio, total, variance
from svypolars.expressions.columns import sql
from svypolars.inference.hypothesis_test import HypothesisTest
from svypolars.models.families import Family
from svypolars.models.glm import GlmFit
from svypolars.models.grouped import GroupedFit
from svypolars.models.likelihood.options import (
    ByAnyCase,
    ByCaseCount,
    ByCaseProbability,
    ByCuts,
    ByModel,
    ByProband,
    ByResponse,
    OddsRatio,
    RandomIntercept,
)
from svypolars.models.likelihood.results import SemiparametricFit, WeightedFit
from svypolars.models.links import Link
from svypolars.models.nonlinear import NonlinearFit

__all__ = [
    "ByAnyCase",
    "ByCaseCount",
    "ByCaseProbability",
    "ByCuts",
    "ByModel",
    "ByProband",
    "ByResponse",
    "Design",
    "Estimates",
    "Family",
    "GlmFit",
    "GroupedFit",
    "HypothesisTest",
    "Link",
    "NonlinearFit",
    "OddsRatio",
    "RandomIntercept",
    "SemiparametricFit",
    "Statistic",
    "WeightedFit",
    "count",
    "design",
    "mean",
    "preset_design",
    "proportion",
    "quantile",
    "ratio",
    "ratio_mean",
    "replicate_design",
    "sql",
    "total",
    "variance",
]
