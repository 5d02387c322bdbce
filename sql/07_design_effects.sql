-- Estimates with their design effects: the variance over that of a simple random sample of as many rows (Kish 1965).
--
--   FROM svy_mean_deff('people', y, w, stratum, psu, grp := sex);

-- {% macro define_design_effects() %}

-- From the checked rows, some estimates (which say whether they are of a census) with their members' total `weight`
-- and the weighted sum of their squared residuals, `spread`.
-- Values that do not vary show no error, and so get no variance; but a share
-- of 0 or 1 is `at_end`, where the number of rows bounds it. The mean of a column of 0 and 1 is a share.
CREATE OR REPLACE MACRO svy_private_examined(svy_rows_of, svy_estimates_of, svy_kind) AS TABLE
    WITH svy_members AS (
        SELECT svy_g, fsum(svy_share) AS weight, fsum(svy_share * svy_a) / nullif(fsum(svy_share * svy_b), 0) AS slope
        FROM query_table(svy_rows_of) GROUP BY svy_g
    ), svy_residuals AS (
        SELECT m.svy_g, weight, fsum(svy_share * power(svy_a - slope * svy_b, 2)) AS squares,
            max(abs(svy_a - slope * svy_b)) <= 1e-13 * max(abs(svy_a)) AS alike, max(abs(svy_a)) = 0 AS all_zero
        FROM query_table(svy_rows_of) r JOIN svy_members m ON r.svy_g IS NOT DISTINCT FROM m.svy_g
        WHERE svy_share > 0
        GROUP BY m.svy_g, weight
    ), svy_judged AS (
        SELECT e.*, weight,
            CASE WHEN svy_kind = 'proportion' THEN weight * estimate * (1 - estimate)
                 WHEN alike THEN 0 ELSE squares END AS spread,
            NOT is_census AND CASE svy_kind
                WHEN 'proportion' THEN estimate = 0 OR estimate > 1 - 1e-13 WHEN 'total' THEN all_zero ELSE alike END AS flat,
            flat AND (svy_kind = 'proportion' OR svy_kind = 'mean' AND is_binary) AS at_end
        FROM query_table(svy_estimates_of) e LEFT JOIN svy_residuals ON grp IS NOT DISTINCT FROM svy_g,
            (SELECT bool_and(svy_a IN (0, 1)) AS is_binary FROM query_table(svy_rows_of))
    )
    SELECT * REPLACE (
        CASE WHEN at_end THEN round(estimate) WHEN n > 0 THEN estimate END AS estimate,
        CASE WHEN at_end AND df > 0 THEN 0 * variance WHEN NOT flat THEN variance END AS variance)
    FROM svy_judged;

CREATE OR REPLACE MACRO svy_private_effects(
    svy_table, svy_kind, svy_term, svy_category, svy_y, svy_x, svy_w, svy_stratum, svy_psu, svy_group, svy_domain,
    svy_population, svy_level, svy_lonely, svy_replaces
) AS TABLE
    WITH svy_checked AS (
        FROM svy_private_rows(
            svy_table, svy_w, svy_stratum, svy_psu, svy_population, svy_group, svy_domain, svy_category, svy_y, svy_x)
    ), svy_counts AS (FROM svy_private_sums('svy_checked', svy_lonely)),
    svy_totals AS (FROM svy_private_by_level('svy_counts')),
    svy_influences AS (
        FROM svy_private_influences('svy_totals', svy_kind = 'total', svy_private_ungrouped(svy_table, svy_group))
    ), svy_plain AS (FROM svy_private_estimates('svy_influences', svy_kind = 'total'), svy_private_census('svy_counts')),
    svy_weights AS (
        -- Weights that average about 1, and are not those of a near census, count no population.
        SELECT avg(svy_weight) < CASE WHEN min(svy_weight) < 1 - 1e-9 THEN 1.1 ELSE 1 + 1e-5 END AS are_scaled
        FROM svy_checked WHERE svy_weight > 0
    ), svy_compared AS (
        SELECT e.*, variance * (n - 1) * divisor * divisor / nullif(spread * CASE
            WHEN svy_replaces::BOOLEAN THEN weight WHEN NOT are_scaled AND weight - n > 1e-9 * n THEN weight - n END, 0) AS deff
        FROM svy_private_examined('svy_checked', 'svy_plain', svy_kind) e, svy_weights
    )
    SELECT * EXCLUDE (svy_source, svy_bound) REPLACE (
            CASE WHEN svy_kind = 'proportion' THEN level END AS level,
            coalesce(svy_bound * estimate, conf_low) AS conf_low, coalesce(1 - svy_bound * (1 - estimate), conf_high) AS conf_high),
        CASE WHEN n > 1 AND NOT svy_source.flat THEN svy_source.deff END AS deff
    FROM (SELECT *, CASE WHEN svy_source.at_end AND std_error = 0 THEN power((1 - svy_level::DOUBLE) / 2, 1e0 / n) END AS svy_bound
          FROM svy_private_intervals('svy_compared', svy_kind, svy_term, svy_level))
    ORDER BY grp ASC NULLS LAST, svy_source.level ASC NULLS LAST;

CREATE OR REPLACE MACRO svy_total_deff(
    tbl, y, w, stratum := NULL, psu := NULL, grp := NULL, domain := true, population := NULL, confidence := 0.95,
    lonely_psu := 'fail', with_replacement := false
) AS TABLE
    FROM svy_private_effects(
        tbl, 'total', svy_private_name(tbl, y), 1, y, 1, w,
        stratum, psu, grp, domain, population, confidence, lonely_psu, with_replacement);

CREATE OR REPLACE MACRO svy_mean_deff(
    tbl, y, w, stratum := NULL, psu := NULL, grp := NULL, domain := true, population := NULL, confidence := 0.95,
    lonely_psu := 'fail', with_replacement := false
) AS TABLE
    FROM svy_private_effects(
        tbl, 'mean', svy_private_name(tbl, y), 1, y, 1, w,
        stratum, psu, grp, domain, population, confidence, lonely_psu, with_replacement);

CREATE OR REPLACE MACRO svy_ratio_deff(
    tbl, y, x, w, stratum := NULL, psu := NULL, grp := NULL, domain := true, population := NULL, confidence := 0.95,
    lonely_psu := 'fail', with_replacement := false
) AS TABLE
    FROM svy_private_effects(
        tbl, 'ratio', svy_private_name(tbl, y) || '/' || svy_private_name(tbl, x), 1, y, x, w,
        stratum, psu, grp, domain, population, confidence, lonely_psu, with_replacement);

CREATE OR REPLACE MACRO svy_proportion_deff(
    tbl, y, w, stratum := NULL, psu := NULL, grp := NULL, domain := true, population := NULL, confidence := 0.95,
    lonely_psu := 'fail', with_replacement := false
) AS TABLE
    FROM svy_private_effects(
        tbl, 'proportion', svy_private_name(tbl, y), y, 1, 1, w,
        stratum, psu, grp, domain, population, confidence, lonely_psu, with_replacement);

-- {% endmacro %}
