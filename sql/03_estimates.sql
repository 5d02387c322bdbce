-- Totals, means, ratios and proportions, with standard errors by linearization.
--
--   FROM svy_mean('people', y, w, stratum, psu);
--   FROM svy_mean('people', y, w, stratum, psu, grp := sex, domain := age >= 20, population := psus_in_stratum);
--
-- The first argument names a table, a view or a CTE; the others are expressions on its rows. Without `stratum`
-- there is one stratum, and without `psu` each row is a PSU.

-- {% macro define_estimates() %}

CREATE OR REPLACE MACRO svy_private_solved(
    svy_table, svy_y, svy_x, svy_w, svy_stratum, svy_psu, svy_group, svy_domain, svy_population, svy_is_total, svy_lonely
) AS TABLE
    WITH svy_totals AS (
        SELECT * REPLACE (NULL AS level), sum_y AS top, sum_x AS bottom
        FROM svy_private_cells(
            svy_table, svy_w, svy_stratum, svy_psu, svy_population, svy_group, svy_domain, 1, svy_y, svy_x, svy_lonely)
    )
    FROM svy_private_linearized('svy_totals', svy_is_total, svy_private_ungrouped(svy_table, svy_group));

CREATE OR REPLACE MACRO svy_private_name(svy_table, svy_value) AS
    (SELECT column_name FROM (DESCRIBE SELECT svy_value FROM query_table(svy_table)));

CREATE OR REPLACE MACRO svy_total(
    tbl, y, w, stratum := NULL, psu := NULL, grp := NULL, domain := true, population := NULL, confidence := 0.95,
    lonely_psu := 'fail'
) AS TABLE
    WITH svy_found AS (FROM svy_private_solved(tbl, y, 1, w, stratum, psu, grp, domain, population, true, lonely_psu))
    FROM svy_private_result('svy_found', 'total', svy_private_name(tbl, y), confidence);

CREATE OR REPLACE MACRO svy_mean(
    tbl, y, w, stratum := NULL, psu := NULL, grp := NULL, domain := true, population := NULL, confidence := 0.95,
    lonely_psu := 'fail'
) AS TABLE
    WITH svy_found AS (FROM svy_private_solved(tbl, y, 1, w, stratum, psu, grp, domain, population, false, lonely_psu))
    FROM svy_private_result('svy_found', 'mean', svy_private_name(tbl, y), confidence);

CREATE OR REPLACE MACRO svy_ratio(
    tbl, y, x, w, stratum := NULL, psu := NULL, grp := NULL, domain := true, population := NULL, confidence := 0.95,
    lonely_psu := 'fail'
) AS TABLE
    WITH svy_found AS (FROM svy_private_solved(tbl, y, x, w, stratum, psu, grp, domain, population, false, lonely_psu))
    FROM svy_private_result('svy_found', 'ratio', svy_private_name(tbl, y) || '/' || svy_private_name(tbl, x), confidence);

-- Every level of the domain, in every group.
CREATE OR REPLACE MACRO svy_private_shares(
    svy_table, svy_y, svy_w, svy_stratum, svy_psu, svy_group, svy_domain, svy_population, svy_lonely
) AS TABLE
    WITH svy_counts AS (
        FROM svy_private_cells(
            svy_table, svy_w, svy_stratum, svy_psu, svy_population, svy_group, svy_domain, svy_y, 1, 1, svy_lonely)
    ), svy_totals AS (FROM svy_private_by_level('svy_counts'))
    FROM svy_private_linearized('svy_totals', false, svy_private_ungrouped(svy_table, svy_group));

CREATE OR REPLACE MACRO svy_proportion(
    tbl, y, w, stratum := NULL, psu := NULL, grp := NULL, domain := true, population := NULL, confidence := 0.95,
    lonely_psu := 'fail'
) AS TABLE
    WITH svy_found AS (FROM svy_private_shares(tbl, y, w, stratum, psu, grp, domain, population, lonely_psu))
    FROM svy_private_result('svy_found', 'proportion', svy_private_name(tbl, y), confidence);

CREATE OR REPLACE MACRO svy_private_of_model(svy_table, svy_rows_are_psus) AS TABLE
    SELECT grp, level, estimate, model_df AS df, n,
        CASE WHEN isnan(of_rows) AND estimate IS NOT NULL
             THEN error('A superpopulation variance needs population, the number of PSUs in each stratum.')
             WHEN variance IS NULL THEN NULL
             WHEN svy_rows_are_psus THEN of_rows ELSE of_clusters END AS variance
    FROM query_table(svy_table);

-- The mean of the process that made the population. Pass NULL as `psu` where rows were sampled directly.
CREATE OR REPLACE MACRO svy_superpopulation_mean(
    tbl, y, w, stratum := NULL, psu := NULL, grp := NULL, domain := true, population := NULL, confidence := 0.95,
    lonely_psu := 'fail'
) AS TABLE
    WITH svy_found AS (FROM svy_private_solved(tbl, y, 1, w, stratum, psu, grp, domain, population, false, lonely_psu)),
    svy_model AS (FROM svy_private_of_model('svy_found', (SELECT svy_private_absent(psu) FROM query_table(tbl) LIMIT 1)))
    FROM svy_private_result('svy_model', 'mean', svy_private_name(tbl, y), confidence);

-- {% endmacro %}
