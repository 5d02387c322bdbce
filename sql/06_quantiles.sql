-- Quantiles, with Woodruff's (1952) interval: that of the share at or below the quantile, mapped back to the values.
--
--   FROM svy_quantile('people', y, w, stratum, psu, probabilities := [0.25, 0.5, 0.75]);
--   FROM svy_replicate_quantile('people', y, w, '^rep[0-9]+$', 'sdr');

-- {% macro define_quantiles() %}

-- Whether the cells are of the whole population, in which a variance of 0 is earned.
CREATE OR REPLACE MACRO svy_private_census(svy_cells) AS TABLE
    SELECT bool_and(k = size) AS is_census FROM query_table(svy_cells);

-- Each probability, as the level of its position in the list.
CREATE OR REPLACE MACRO svy_private_probabilities(svy_given) AS TABLE
    SELECT level, CASE WHEN given[level] BETWEEN 0 AND 1 THEN given[level]
                       ELSE error('Quantiles need probabilities between 0 and 1.') END AS probability
    FROM (SELECT *, unnest(range(1, greatest(len(given), 1) + 1)) AS level
          FROM (SELECT ('[' || trim(svy_given::VARCHAR, '[]') || ']')::DOUBLE[] AS given));

-- For each group and value, the share of the members' weight that is at or below it.
CREATE OR REPLACE MACRO svy_private_distribution(svy_table) AS TABLE
    SELECT grp, value, running / max(running) OVER (PARTITION BY grp) AS reached
    FROM (SELECT svy_g AS grp, svy_private_finite(svy_a) AS value,
              fsum(fsum(svy_share)) OVER (PARTITION BY svy_g ORDER BY svy_a ASC) AS running
          FROM query_table(svy_table) WHERE svy_share > 0 GROUP BY svy_g, svy_a);

-- The aggregate that finds the least value at which the distribution reaches a share. Beyond 0 or 1 there is none.
CREATE OR REPLACE MACRO svy_private_reaching(svy_value, svy_reached, svy_goal) AS
    min(svy_value) FILTER (svy_goal >= -1e-12 AND svy_reached >= svy_goal - 1e-12);

CREATE OR REPLACE MACRO svy_private_points(svy_steps_of, svy_asked_of) AS TABLE
    SELECT grp AS svy_point_group, level AS svy_point_level, svy_private_reaching(value, reached, probability) AS svy_point
    FROM query_table(svy_steps_of), query_table(svy_asked_of) GROUP BY grp, level;

-- The result, from the estimated shares at or below the quantiles, the distribution and the probabilities.
CREATE OR REPLACE MACRO svy_private_woodruff(svy_shares_of, svy_steps_of, svy_asked_of, svy_term, svy_level) AS TABLE
    WITH svy_goals AS (
        -- At the greatest value the share is 1, whose exact bound goes by the number of rows.
        SELECT grp, level, df, n, probability, critical,
            estimate > 1 - 1e-12 AND df > 0 AND n > 1 AND NOT is_census AS at_end,
            CASE WHEN at_end THEN power((1 - svy_level::DOUBLE) / 2, 1e0 / n)
                 ELSE estimate - critical * sqrt(variance) END AS below,
            CASE WHEN NOT at_end THEN estimate + critical * sqrt(variance) END AS above
        FROM query_table(svy_shares_of) JOIN query_table(svy_asked_of) USING (level)
        LEFT JOIN svy_private_critical(svy_shares_of, svy_level) USING (df)
        WHERE svy_private_is_confidence(svy_level)
    ), svy_ends AS (
        SELECT g.grp, level, probability, critical, df, n, svy_private_reaching(value, reached, probability) AS estimate,
            svy_private_reaching(value, reached, below) AS conf_low, svy_private_reaching(value, reached, above) AS conf_high
        FROM svy_goals g LEFT JOIN query_table(svy_steps_of) s ON g.grp IS NOT DISTINCT FROM s.grp
        GROUP BY g.grp, level, probability, critical, df, n
    )
    SELECT grp, 'quantile' AS statistic, svy_term AS term, printf('%.12g', probability) AS level,
        estimate, (conf_high - conf_low) / (2 * critical) AS std_error, conf_low, conf_high, df::DOUBLE AS df, n::BIGINT AS n
    FROM svy_ends
    ORDER BY grp ASC NULLS LAST, svy_ends.level ASC;

CREATE OR REPLACE MACRO svy_private_quantiles(
    svy_table, svy_y, svy_w, svy_stratum, svy_psu, svy_group, svy_domain, svy_population, svy_level, svy_lonely, svy_given
) AS TABLE
    WITH svy_checked AS MATERIALIZED (
        FROM svy_private_rows(svy_table, svy_w, svy_stratum, svy_psu, svy_population, svy_group, svy_domain, 1, svy_y, 1)
    ), svy_asked AS (FROM svy_private_probabilities(svy_given)),
    svy_steps AS MATERIALIZED (FROM svy_private_distribution('svy_checked')),
    svy_below AS (
        SELECT r.* REPLACE (p.level AS svy_l, (svy_a <= svy_point)::DOUBLE AS svy_a)
        FROM svy_checked r CROSS JOIN svy_asked p LEFT JOIN svy_private_points('svy_steps', 'svy_asked')
            ON svy_g IS NOT DISTINCT FROM svy_point_group AND p.level = svy_point_level
    ), svy_totals AS MATERIALIZED (
        SELECT *, sum_y AS top, sum_x AS bottom FROM svy_private_sums('svy_below', svy_lonely)
    ), svy_shares AS (
        FROM svy_private_linearized('svy_totals', false, svy_private_ungrouped(svy_table, svy_group)),
            svy_private_census('svy_totals')
    )
    FROM svy_private_woodruff('svy_shares', 'svy_steps', 'svy_asked', svy_private_name(svy_table, svy_y), svy_level);

CREATE OR REPLACE MACRO svy_quantile(
    tbl, y, w, stratum := NULL, psu := NULL, grp := NULL, domain := true, population := NULL, confidence := 0.95,
    lonely_psu := 'fail', probabilities := 0.5
) AS TABLE
    FROM svy_private_quantiles(tbl, y, w, stratum, psu, grp, domain, population, confidence, lonely_psu, probabilities);

CREATE OR REPLACE MACRO svy_private_replicate_quantiles(
    svy_table, svy_y, svy_w, svy_columns, svy_method, svy_rho, svy_scale, svy_factors, svy_center, svy_df, svy_group,
    svy_domain, svy_level, svy_given
) AS TABLE
    WITH svy_checked AS (FROM svy_private_rows(svy_table, svy_w, NULL, NULL, NULL, svy_group, svy_domain, 1, svy_y, 1)),
    svy_asked AS (FROM svy_private_probabilities(svy_given)),
    svy_steps AS MATERIALIZED (FROM svy_private_distribution('svy_checked')),
    svy_beside AS (
        SELECT * EXCLUDE (svy_point_group, svy_point_level)
        FROM svy_private_table(svy_table) CROSS JOIN (SELECT level AS svy_which FROM svy_asked)
        LEFT JOIN svy_private_points('svy_steps', 'svy_asked')
            ON svy_group IS NOT DISTINCT FROM svy_point_group AND svy_which = svy_point_level
    ), svy_totals AS (
        FROM svy_private_replicate_sums(
            'svy_beside', svy_private_number(svy_y) <= svy_point, 1, svy_which, svy_w, svy_columns, svy_factors, svy_group, svy_domain)
    ), svy_scales AS (FROM svy_private_multipliers(svy_table, svy_w, svy_columns, svy_method, svy_rho, svy_scale)),
    svy_shares AS (SELECT *, false AS is_census FROM svy_private_replicated('svy_totals', 'svy_scales', false, svy_center, svy_df))
    FROM svy_private_woodruff('svy_shares', 'svy_steps', 'svy_asked', svy_private_name(svy_table, svy_y), svy_level);

CREATE OR REPLACE MACRO svy_replicate_quantile(
    tbl, y, w, replicates, method := NULL, rho := NULL, scale := NULL, factors := false, center := 'estimate',
    df := NULL, grp := NULL, domain := true, confidence := 0.95, probabilities := 0.5
) AS TABLE
    FROM svy_private_replicate_quantiles(
        tbl, y, w, replicates, method, rho, scale, factors, center, df, grp, domain, confidence, probabilities);

-- {% endmacro %}
