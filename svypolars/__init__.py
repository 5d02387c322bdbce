"""Statistical inference for complex surveys, on Polars, DuckDB and Spark."""

import importlib
from typing import TYPE_CHECKING

from svypolars import namespace as _namespace  # noqa: F401  (registers `frame.svy`)
from svypolars.errors import SurveyError, SurveyWarning
from svypolars.version import __version__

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
    "SurveyError",
    "SurveyWarning",
    "WeightedFit",
    "__version__",
    "count",
    "design",
    "install_macros",
    "mean",
    "plot_coefficients",
    "plot_estimates",
    "plot_scan",
    "plot_variances",
    "plot_weights",
    "preset_design",
    "proportion",
    "quantile",
    "ratio",
    "ratio_mean",
    "replicate_design",
    "scan",
    "sql",
    "total",
    "variance",
]

# NumPy and SciPy load with the first name that is used, so that the command's help is quick.
if TYPE_CHECKING:
    from svypolars.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'svypolars' has no attribute {name!r}")
        globals()[name] = value = getattr(importlib.import_module("svypolars.api"), name)
        return value

    def __dir__() -> list[str]:
        return __all__
