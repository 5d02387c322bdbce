import numpy as np
import polars as pl
from scipy import linalg, stats

from tests.oracles import variances
from tests.samples import close, clustered, design


def test_a_comparison_of_two_fits_margins_has_the_lesser_degrees_of_freedom():
    rows = clustered(strata=9).with_columns(region=(pl.col("h") >= 2).cast(int) + (pl.col("h") >= 5))
    margins = design(rows).group_by("region").glm("y ~ x").margins({"x": 1})
    assert margins.tidy()["df"].to_list() == [2, 3, 4]
    assert margins.contrast([[0, 1, -1], [1, 0, -1], [0, 0, 1]])["df"].to_list() == [3, 2, 4]


def test_a_bias_reduced_test_has_the_harmonic_mean_of_the_degrees_of_freedom_of_its_axes():
    rows = clustered(strata=3, psus=4, size=12).with_columns(trait=pl.col("x").mean().over("h", "c") ** 3)
    fit = design(rows).with_variance("bias_reduced").glm("y ~ z + trait")
    x, (w, h, c) = rows.select(pl.lit(1.0), "z", "trait").to_numpy(), rows.select("w", "h", "c").to_numpy().T
    naive = np.linalg.inv((x.T * w) @ x)[1:, 1:]
    axes = np.pad(linalg.eigh(fit.vcov[1:, 1:], naive)[1].T, [(0, 0), (1, 0)])
    plan = variances.Plan(h, 4 * h + c, 4 * h + c, 0 * w, None, w < 0, True, "fail")
    _, each = variances.bias_reduced(plan, w > 0, x, w, axes)
    nu, denominator = fit.wald_test("z + trait").tidy("f").select("df", "df_denominator").row(0)
    assert each.max() > 2 * each.min()
    close(denominator + nu - 1, stats.hmean(each), 1e-6)
