-- The quasi-score test of no association in the logistic regression of a 0/1 response y on x, which has a closed
-- form (Rao, Scott and Skinner 1998, section 5): the total of w (y - p)(x - mean of x), squared, over its variance.
--
--   FROM svy_score_test('people', y, x, w, stratum, psu);

-- {% macro define_score_test() %}

CREATE OR REPLACE MACRO svy_private_score(
    svy_table, svy_y, svy_x, svy_w, svy_stratum, svy_psu, svy_group, svy_domain, svy_population, svy_lonely
) AS TABLE
    WITH svy_centres AS (
        SELECT *, sum(sum_y) OVER svy_whole / nullif(sum(sum_w) OVER svy_whole, 0) AS p,
            sum(sum_x) OVER svy_whole / nullif(sum(sum_w) OVER svy_whole, 0) AS centre
        FROM svy_private_cells(
            svy_table, svy_w, svy_stratum, svy_psu, svy_population, svy_group, svy_domain, 1,
            CASE WHEN svy_domain AND svy_w::DOUBLE > 0 AND svy_private_number(svy_y) NOT IN (0, 1)
                 THEN error('The response must be 0 or 1, or Boolean.') ELSE svy_y END,
            svy_x, svy_lonely)
        WHERE inside
        WINDOW svy_whole AS (PARTITION BY grp)
    ), svy_scores AS (
        SELECT *, CASE WHEN n > 0 THEN (sum_xy - centre * sum_y) - p * (sum_x - centre * sum_w) ELSE 0 END AS t
        FROM svy_centres
    ), svy_tested AS (
        -- A variance within rounding of the sums that it came from means that y or x is constant.
        SELECT a.grp, score, sqrt(variance) AS std_error, df::DOUBLE AS f, n,
            CASE WHEN df > 0 AND variance > 1e-26 * size THEN score * score / variance END AS statistic
        FROM svy_private_variances('svy_scores') a
        JOIN (SELECT grp, sum(t) AS score, sum(sum_x * sum_x) AS size FROM svy_scores GROUP BY grp) b
            ON a.grp IS NOT DISTINCT FROM b.grp
    )
    SELECT grp, 'f' AS method, statistic, 1e0 AS df, f AS df_denominator, svy_private_tail(sqrt(statistic), f) AS p_value,
        score, std_error, n::BIGINT AS n
    FROM svy_tested
    ORDER BY grp ASC NULLS LAST;

CREATE OR REPLACE MACRO svy_score_test(
    tbl, y, x, w, stratum := NULL, psu := NULL, grp := NULL, domain := true, population := NULL, lonely_psu := 'fail'
) AS TABLE
    FROM svy_private_score(tbl, y, x, w, stratum, psu, grp, domain, population, lonely_psu);

-- {% endmacro %}
