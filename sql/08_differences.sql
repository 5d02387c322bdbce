-- Differences between the estimates of groups, with their covariance. A pair is the later group less the earlier.
--
--   FROM svy_mean_difference('people', y, sex, w, stratum, psu);
--   FROM svy_proportion_difference('people', answer, region, w, stratum, psu, grp := sex, pairs := 'all');
--   FROM svy_replicate_mean_difference('people', y, sex, w, '^rep[0-9]+$', 'sdr');

-- {% macro define_differences() %}

-- The pairs to compare, from a table whose `grp.compared` holds the groups.
CREATE OR REPLACE MACRO svy_private_pairs(svy_table, svy_pairs, svy_reference) AS TABLE
    WITH svy_ranked AS (
        SELECT compared, row_number() OVER (ORDER BY compared ASC) AS place,
            coalesce(svy_private_label(compared) = svy_private_label(svy_reference), place = 1) AS is_reference
        FROM (SELECT DISTINCT grp.compared AS compared FROM query_table(svy_table))
        WHERE svy_private_known(compared)
    ), svy_sound AS (
        SELECT CASE WHEN NOT coalesce(svy_pairs IN ('reference', 'successive', 'all'), false)
                    THEN error('pairs must be reference, successive or all.')
                    WHEN svy_reference IS NOT NULL AND svy_pairs <> 'reference'
                    THEN error('reference goes with pairs := ''reference''.')
                    WHEN count(*) < 2 THEN error('The domain has fewer than two groups to compare.')
                    WHEN NOT bool_or(is_reference)
                    THEN error(concat('No group in the domain is the reference ', svy_reference::VARCHAR, '.'))
                    ELSE true END AS is_sound
        FROM svy_ranked
    )
    SELECT later.compared AS later, earlier.compared AS earlier
    FROM svy_sound LEFT JOIN (svy_ranked later JOIN svy_ranked earlier ON CASE svy_pairs
        WHEN 'reference' THEN earlier.is_reference AND NOT later.is_reference
        WHEN 'successive' THEN earlier.place = later.place - 1
        ELSE earlier.place < later.place END) ON true
    WHERE is_sound;

-- The numbered differences, from the groups' estimates. `apart` would be the variance, were the groups independent.
-- A share of 0 or 1 has an allowance: the variance that would give its exact 95% bound.
CREATE OR REPLACE MACRO svy_private_paired(svy_table, svy_pairs, svy_reference) AS TABLE
    SELECT row_number() OVER () AS pair, a.grp AS later, b.grp AS earlier, a.level, a.estimate - b.estimate AS estimate,
        a.variance + b.variance AS apart, greatest(a.df, b.df) AS most_df,
        (if(a.at_end, power(1 - power(0.025, 1e0 / a.n), 2), 0) + if(b.at_end, power(1 - power(0.025, 1e0 / b.n), 2), 0))
            / power(1.959963984540054e0, 2) AS allowance
    FROM svy_private_pairs(svy_table, svy_pairs, svy_reference) p
    JOIN query_table(svy_table) a ON a.grp.compared = p.later
    JOIN query_table(svy_table) b ON b.grp.compared = p.earlier
        AND a.grp.within IS NOT DISTINCT FROM b.grp.within AND a.level IS NOT DISTINCT FROM b.level;

-- The result, from those differences with their variances and degrees of freedom.
CREATE OR REPLACE MACRO svy_private_compared(svy_table, svy_kind, svy_term, svy_level) AS TABLE
    WITH svy_errors AS (
        SELECT * REPLACE (df::DOUBLE AS df),
            sqrt(CASE WHEN variance > 1e-14 * apart THEN variance ELSE 0 * apart END + allowance) AS std_error,
            estimate / nullif(std_error, 0) AS statistic
        FROM query_table(svy_table) WHERE svy_private_is_confidence(svy_level)
    )
    SELECT later.within AS grp, later.compared AS compared, svy_kind AS measure, svy_term AS term,
        CASE WHEN svy_kind = 'proportion' THEN svy_private_label(svy_errors.level) END AS level,
        'difference' AS comparison, svy_private_label(earlier.compared) AS reference, estimate, std_error, statistic, df,
        CASE WHEN df > 0 THEN svy_private_tail(statistic, df) END AS p_value,
        estimate - critical * std_error AS conf_low, estimate + critical * std_error AS conf_high
    FROM svy_errors LEFT JOIN svy_private_critical('svy_errors', svy_level) USING (df)
    ORDER BY grp ASC NULLS LAST, compared ASC, svy_errors.level ASC NULLS LAST, earlier.compared ASC;

CREATE OR REPLACE MACRO svy_private_differences(
    svy_table, svy_kind, svy_term, svy_category, svy_y, svy_x, svy_compare, svy_w, svy_stratum, svy_psu, svy_group,
    svy_domain, svy_population, svy_level, svy_lonely, svy_pairs, svy_reference
) AS TABLE
    WITH svy_checked AS (
        FROM svy_private_rows(
            svy_table, svy_w, svy_stratum, svy_psu, svy_population, {'within': svy_group, 'compared': svy_compare},
            svy_domain, svy_category, svy_y, svy_x)
        WHERE svy_private_unquoted(svy_table, NULL, NULL, svy_group, svy_compare)
    ), svy_counts AS (FROM svy_private_sums('svy_checked', svy_lonely)),
    svy_totals AS (FROM svy_private_by_level('svy_counts')),
    svy_influences AS (FROM svy_private_influences('svy_totals', svy_kind = 'total', false)),
    svy_plain AS (FROM svy_private_estimates('svy_influences', svy_kind = 'total'), svy_private_census('svy_counts')),
    svy_each AS MATERIALIZED (FROM svy_private_examined('svy_checked', 'svy_plain', svy_kind)),
    svy_paired AS MATERIALIZED (
        FROM svy_private_paired('svy_each', svy_pairs, svy_reference)
    ), svy_combined AS (
        -- Each group takes the policy for lonely PSUs on its own.
        SELECT pair AS grp, 0 AS level, i.stratum, i.psu, i.k, i.size, i.all_psus, 'applied' AS policy, sum(i.n) AS n,
            sum(side * stretch * (t - centre)) AS t
        FROM (SELECT pair, level, unnest([later, earlier]) AS grp, unnest([1, -1]) AS side FROM svy_paired) p
        JOIN svy_influences i ON i.grp IS NOT DISTINCT FROM p.grp AND i.level IS NOT DISTINCT FROM p.level
        JOIN svy_private_strata('svy_influences') s
            ON i.grp IS NOT DISTINCT FROM s.grp AND i.level IS NOT DISTINCT FROM s.level AND i.stratum IS NOT DISTINCT FROM s.stratum
        GROUP BY pair, i.stratum, i.psu, i.k, i.size, i.all_psus
    ), svy_varied AS (SELECT p.*, df, variance FROM svy_paired p JOIN svy_private_variances('svy_combined') v ON pair = v.grp)
    FROM svy_private_compared('svy_varied', svy_kind, svy_term, svy_level);

CREATE OR REPLACE MACRO svy_total_difference(
    tbl, y, compare, w, stratum := NULL, psu := NULL, grp := NULL, domain := true, population := NULL,
    confidence := 0.95, lonely_psu := 'fail', pairs := 'reference', reference := NULL
) AS TABLE
    FROM svy_private_differences(
        tbl, 'total', svy_private_name(tbl, y), 1, y, 1, compare, w,
        stratum, psu, grp, domain, population, confidence, lonely_psu, pairs, reference);

CREATE OR REPLACE MACRO svy_mean_difference(
    tbl, y, compare, w, stratum := NULL, psu := NULL, grp := NULL, domain := true, population := NULL,
    confidence := 0.95, lonely_psu := 'fail', pairs := 'reference', reference := NULL
) AS TABLE
    FROM svy_private_differences(
        tbl, 'mean', svy_private_name(tbl, y), 1, y, 1, compare, w,
        stratum, psu, grp, domain, population, confidence, lonely_psu, pairs, reference);

CREATE OR REPLACE MACRO svy_ratio_difference(
    tbl, y, x, compare, w, stratum := NULL, psu := NULL, grp := NULL, domain := true, population := NULL,
    confidence := 0.95, lonely_psu := 'fail', pairs := 'reference', reference := NULL
) AS TABLE
    FROM svy_private_differences(
        tbl, 'ratio', svy_private_name(tbl, y) || '/' || svy_private_name(tbl, x), 1, y, x, compare, w,
        stratum, psu, grp, domain, population, confidence, lonely_psu, pairs, reference);

CREATE OR REPLACE MACRO svy_proportion_difference(
    tbl, y, compare, w, stratum := NULL, psu := NULL, grp := NULL, domain := true, population := NULL,
    confidence := 0.95, lonely_psu := 'fail', pairs := 'reference', reference := NULL
) AS TABLE
    FROM svy_private_differences(
        tbl, 'proportion', svy_private_name(tbl, y), y, 1, 1, compare, w,
        stratum, psu, grp, domain, population, confidence, lonely_psu, pairs, reference);

CREATE OR REPLACE MACRO svy_private_replicate_differences(
    svy_table, svy_kind, svy_term, svy_category, svy_y, svy_x, svy_compare, svy_w, svy_columns, svy_method, svy_rho,
    svy_scale, svy_factors, svy_center, svy_df, svy_group, svy_domain, svy_level, svy_pairs, svy_reference
) AS TABLE
    WITH svy_checked AS (
        FROM svy_private_rows(
            svy_table, svy_w, NULL, NULL, NULL, {'within': svy_group, 'compared': svy_compare},
            svy_domain, svy_category, svy_y, svy_x)
        WHERE svy_private_unquoted(svy_table, NULL, NULL, svy_group, svy_compare)
    ), svy_counts AS (
        FROM svy_private_replicate_sums(
            svy_table, svy_y, svy_x, svy_category, svy_w, svy_columns, svy_factors,
            {'within': svy_group, 'compared': svy_compare}, svy_domain)
    ), svy_totals AS (FROM svy_private_replicate_levels('svy_counts')),
    svy_scales AS (FROM svy_private_multipliers(svy_table, svy_w, svy_columns, svy_method, svy_rho, svy_scale)),
    svy_plain AS (
        SELECT *, false AS is_census FROM svy_private_replicated('svy_totals', 'svy_scales', svy_kind = 'total', svy_center, svy_df)
    ), svy_each AS MATERIALIZED (FROM svy_private_examined('svy_checked', 'svy_plain', svy_kind)),
    svy_paired AS MATERIALIZED (FROM svy_private_paired('svy_each', svy_pairs, svy_reference)),
    svy_combined AS (
        SELECT pair, place, multiplier, sum(side * coalesce(deviation, 0)) AS moved
        FROM (SELECT pair, level, unnest([later, earlier]) AS grp, unnest([1, -1]) AS side FROM svy_paired) p
        JOIN svy_private_deviations('svy_totals', 'svy_scales', svy_kind = 'total', svy_center) d
            ON d.grp IS NOT DISTINCT FROM p.grp AND d.level IS NOT DISTINCT FROM p.level
        GROUP BY pair, place, multiplier
    ), svy_varied AS (
        SELECT *, most_df AS df FROM svy_paired
        JOIN (SELECT pair, sum(multiplier * moved * moved) AS variance FROM svy_combined GROUP BY pair) USING (pair)
    )
    FROM svy_private_compared('svy_varied', svy_kind, svy_term, svy_level);

CREATE OR REPLACE MACRO svy_replicate_total_difference(
    tbl, y, compare, w, replicates, method := NULL, rho := NULL, scale := NULL, factors := false, center := 'estimate',
    df := NULL, grp := NULL, domain := true, confidence := 0.95, pairs := 'reference', reference := NULL
) AS TABLE
    FROM svy_private_replicate_differences(
        tbl, 'total', svy_private_name(tbl, y), 1, y, 1, compare, w,
        replicates, method, rho, scale, factors, center, df, grp, domain, confidence, pairs, reference);

CREATE OR REPLACE MACRO svy_replicate_mean_difference(
    tbl, y, compare, w, replicates, method := NULL, rho := NULL, scale := NULL, factors := false, center := 'estimate',
    df := NULL, grp := NULL, domain := true, confidence := 0.95, pairs := 'reference', reference := NULL
) AS TABLE
    FROM svy_private_replicate_differences(
        tbl, 'mean', svy_private_name(tbl, y), 1, y, 1, compare, w,
        replicates, method, rho, scale, factors, center, df, grp, domain, confidence, pairs, reference);

CREATE OR REPLACE MACRO svy_replicate_ratio_difference(
    tbl, y, x, compare, w, replicates, method := NULL, rho := NULL, scale := NULL, factors := false, center := 'estimate',
    df := NULL, grp := NULL, domain := true, confidence := 0.95, pairs := 'reference', reference := NULL
) AS TABLE
    FROM svy_private_replicate_differences(
        tbl, 'ratio', svy_private_name(tbl, y) || '/' || svy_private_name(tbl, x), 1, y, x, compare, w,
        replicates, method, rho, scale, factors, center, df, grp, domain, confidence, pairs, reference);

CREATE OR REPLACE MACRO svy_replicate_proportion_difference(
    tbl, y, compare, w, replicates, method := NULL, rho := NULL, scale := NULL, factors := false, center := 'estimate',
    df := NULL, grp := NULL, domain := true, confidence := 0.95, pairs := 'reference', reference := NULL
) AS TABLE
    FROM svy_private_replicate_differences(
        tbl, 'proportion', svy_private_name(tbl, y), y, 1, 1, compare, w,
        replicates, method, rho, scale, factors, center, df, grp, domain, confidence, pairs, reference);

-- {% endmacro %}
