-- The checks and the PSU totals that the estimates share.

-- {% macro define_design() %}

-- Whether an optional argument was left out, as against a column that holds nulls.
CREATE OR REPLACE MACRO svy_private_absent(svy_value) AS typeof(svy_value) = typeof(NULL);

CREATE OR REPLACE MACRO svy_private_known(svy_value) AS
    svy_value IS NOT NULL
    AND (typeof(svy_value) NOT IN ('DOUBLE', 'FLOAT') OR NOT isnan(TRY_CAST(svy_value::VARCHAR AS DOUBLE)))
    -- Crossed columns come as a struct, whose text has a bare NULL or nan where a part is missing.
    AND (NOT regexp_matches(typeof(svy_value), '^(STRUCT|TUPLE)|\]$') OR NOT regexp_matches(
        regexp_replace(svy_value::VARCHAR, '''(\\.|[^''\\])*''', '', 'g'), '(: |, |[(\[])(NULL|-?nan)[,})\]]'));

CREATE OR REPLACE MACRO svy_private_weight(svy_value) AS
    CASE WHEN isfinite(svy_value::DOUBLE) AND svy_value::DOUBLE >= 0 THEN svy_value::DOUBLE
         ELSE error(concat('A weight is ', coalesce(svy_value::VARCHAR, 'null'),
                           '. Weights must be finite and not negative; remove the rows that are not in the sample.')) END;

-- A NaN is missing, as a null is.
CREATE OR REPLACE MACRO svy_private_number(svy_value) AS
    CASE WHEN NOT isnan(svy_value::DOUBLE) THEN svy_value::DOUBLE END;

CREATE OR REPLACE MACRO svy_private_finite(svy_value) AS
    CASE WHEN NOT isfinite(svy_value) THEN error('There are infinite values. Replace them with nulls, or leave them out of the domain.')
         ELSE svy_value END;

-- The table, without what DuckDB knows of its columns' ranges. A Parquet file's least and greatest values leave out
-- NaN, and DuckDB settles comparisons by them. The second reading raises any error that TRY held back.
CREATE OR REPLACE MACRO svy_private_table(svy_table) AS TABLE
    SELECT coalesce(TRY(COLUMNS(*)), COLUMNS(*)) AS "\0" FROM query_table(svy_table);

-- True, or an error if an argument is a column's name in single quotes, which would be one constant for all rows.
-- No text at all is taken for a stratum or PSU, not even as a parameter, since a misspelt name would pass unseen.
CREATE OR REPLACE MACRO svy_private_unquoted(svy_table, svy_stratum, svy_psu, svy_group, svy_category) AS (
    WITH svy_described AS (
        SELECT list(CASE WHEN column_type = 'VARCHAR' AND regexp_full_match(column_name, '(?i)[$]\w+|getvariable\([^()]*\)')
                         THEN concat($$'$$, replace(column_name, $$'$$, ''), $$'$$) ELSE column_name END) AS svy_names
        FROM (DESCRIBE SELECT svy_stratum, svy_psu, svy_group, svy_category, * FROM query_table(svy_table))
    ), svy_texts AS (
        SELECT svy_place, svy_names[5:] AS svy_columns,
            replace(unnest(regexp_extract_all(svy_names[svy_place], $$'((?:[^']|'')*)'$$, 1)), $$''$$, $$'$$) AS svy_text
        FROM svy_described, range(1, 5) svy_places(svy_place)
        WHERE NOT list_contains(svy_names[5:], svy_names[svy_place]) AND regexp_full_match(
            regexp_replace(svy_names[svy_place], $$'(?:[^']|'')*'$$, '#', 'g'),
            '(?i)#|CAST\(# AS VARCHAR\)|(list_value|struct_pack|"row")\([^()]*\)')
    )
    SELECT CASE WHEN count(*) = 0 THEN true ELSE error(concat(
        $$'$$, min(svy_text), $$' is text, the same in every row. Write a column's name bare, or in double quotes.$$)) END
    FROM svy_texts
    WHERE svy_place <= 2 OR list_contains(list_transform(svy_columns, lambda svy_name: lower(svy_name)), lower(svy_text))
);

-- The table's checked rows. `svy_inside` marks those of the domain, and `svy_share` is the weight of its members:
-- the rows that have a category, a y and an x.
CREATE OR REPLACE MACRO svy_private_rows(
    svy_table, svy_w, svy_stratum, svy_psu, svy_population, svy_group, svy_domain, svy_category, svy_y, svy_x
) AS TABLE
    SELECT *, svy_wanted AND svy_weight > 0 AS svy_inside,
        CASE WHEN svy_inside AND svy_a IS NOT NULL AND svy_b IS NOT NULL AND svy_l IS NOT NULL
             THEN svy_weight END AS svy_share
    FROM (
        SELECT
            CASE WHEN svy_private_absent(svy_stratum) OR svy_private_known(svy_stratum) THEN svy_stratum
                 ELSE error('A stratum is null or NaN. Every row needs one.') END AS svy_h,
            CASE WHEN svy_private_absent(svy_psu) OR svy_private_known(svy_psu) THEN svy_psu
                 ELSE error('A PSU is null or NaN. Every row needs one.') END AS svy_i,
            CASE WHEN svy_private_absent(svy_psu) THEN row_number() OVER () END AS svy_row,
            CASE WHEN svy_private_absent(svy_population) THEN 'inf'::DOUBLE
                 WHEN isfinite(svy_population::DOUBLE) THEN svy_population::DOUBLE
                 ELSE error('A population size is null or not finite.') END AS svy_size,
            svy_private_weight(svy_w) AS svy_weight, coalesce(svy_domain, false) AS svy_wanted,
            svy_group AS svy_g, CASE WHEN svy_private_known(svy_category) THEN svy_category END AS svy_l,
            svy_private_number(svy_y) AS svy_a, svy_private_number(svy_x) AS svy_b
        FROM svy_private_table(svy_table)
        WHERE svy_private_unquoted(svy_table, svy_stratum, svy_psu, svy_group, svy_category)
    );

-- From such rows, a cell for each PSU, group and level: with the stratum's sampled (k) and population (size) counts
-- of PSUs, the policy for lonely PSUs, the members' count n, and their weighted sums of 1, y, x and xy.
-- `inside` tells whether the domain has any row there. Rows outside it still count their PSU.
CREATE OR REPLACE MACRO svy_private_sums(svy_table, svy_lonely) AS TABLE
    WITH svy_sums AS MATERIALIZED (
        SELECT {'h': svy_h} AS stratum, {'i': svy_i, 'row': svy_row} AS psu, svy_g AS grp, svy_l AS level,
            min(svy_size) AS least_size, max(svy_size) AS most_size, bool_or(svy_inside) AS inside,
            count(svy_share) AS n, coalesce(fsum(svy_share), 0) AS sum_w,
            svy_private_finite(coalesce(fsum(svy_share * svy_a), 0)) AS sum_y,
            svy_private_finite(coalesce(fsum(svy_share * svy_b), 0)) AS sum_x,
            coalesce(fsum(svy_share * svy_a * svy_b), 0) AS sum_xy
        FROM query_table(svy_table)
        GROUP BY svy_h, svy_i, svy_row, svy_g, svy_l
    ), svy_strata AS (
        SELECT stratum, count(DISTINCT psu) AS k,
            CASE WHEN min(least_size) < max(most_size) * (1 - 1e-9)
                 THEN error(concat('The population size varies within stratum ', stratum.h::VARCHAR, '.'))
                 WHEN min(least_size) < k * (1 - 1e-9)
                 THEN error(concat('The population size is below the sample size in stratum ', stratum.h::VARCHAR,
                                   '. It counts the PSUs in the stratum.'))
                 WHEN min(least_size) <= k * (1 + 1e-9) THEN k
                 ELSE min(least_size) END AS size
        FROM svy_sums GROUP BY stratum
    )
    SELECT * EXCLUDE (least_size, most_size), (SELECT sum(size) FROM svy_strata) AS all_psus,
        CASE WHEN svy_lonely::VARCHAR = 'average' AND (SELECT bool_and(k = 1 AND size > 1) FROM svy_strata)
             THEN error('Every stratum has only one PSU, so lonely_psu := ''average'' has nothing to average.')
             WHEN svy_lonely::VARCHAR IN ('fail', 'certainty', 'adjust', 'average') THEN svy_lonely::VARCHAR
             ELSE error('lonely_psu must be fail, certainty, adjust or average.') END AS policy
    FROM svy_sums JOIN svy_strata USING (stratum);

-- The cells, from one scan of the table.
CREATE OR REPLACE MACRO svy_private_cells(
    svy_table, svy_w, svy_stratum, svy_psu, svy_population, svy_group, svy_domain, svy_category, svy_y, svy_x, svy_lonely
) AS TABLE
    WITH svy_rows AS (
        FROM svy_private_rows(
            svy_table, svy_w, svy_stratum, svy_psu, svy_population, svy_group, svy_domain, svy_category, svy_y, svy_x)
    )
    FROM svy_private_sums('svy_rows', svy_lonely);

-- From cells, each PSU's totals for every level of the domain: that of y in the level, and that of x in all levels.
CREATE OR REPLACE MACRO svy_private_by_level(svy_table) AS TABLE
    SELECT stratum, psu, grp, every.level, k, size, all_psus, policy, bool_or(inside) AS inside, sum(n) AS n,
        sum(CASE WHEN cell.level = every.level THEN sum_y ELSE 0 END) AS top, sum(sum_x) AS bottom
    FROM query_table(svy_table) cell LEFT JOIN (SELECT DISTINCT level FROM query_table(svy_table) WHERE n > 0) every ON true
    GROUP BY ALL;

-- Each stratum's part v of a total's variance, from cells in which t is each PSU's part of the total. With T a
-- stratum's total, v = k/(k - 1) sum (t - T/k)^2 over all its PSUs, those without a row counting as 0.
-- A policy for lonely PSUs puts stretch (t - centre) in the place of t, and a lonely stratum's v is the square of that.
-- The policy 'applied' is for cells in which that was done. `unknown` marks a domain with no variance to average.
CREATE OR REPLACE MACRO svy_private_strata(svy_table) AS TABLE
    WITH svy_by_stratum AS (
        SELECT grp, level, stratum, k, size, all_psus, policy, sum(n) AS n, count(*) FILTER (n > 0) AS psus,
            sum(t) AS total, sum(t * t) AS squares, k = 1 AND size > 1 AND sum(n) > 0 AS lonely,
            count(*) * var_pop(t) + (1e0 / count(*) - 1e0 / k) * total * total AS scatter
        FROM query_table(svy_table)
        GROUP BY grp, level, stratum, k, size, all_psus, policy
    ), svy_by_policy AS (
        SELECT *, count(*) FILTER (psus > 0 AND NOT lonely) OVER svy_whole AS not_lonely,
            policy = 'average' AND lonely AND not_lonely = 0 AS unknown,
            CASE WHEN lonely AND policy = 'fail'
                 THEN error(concat('There is only one PSU in stratum ', stratum.h::VARCHAR, ', so its variance cannot be ',
                                   'estimated. Choose lonely_psu := ''certainty'', ''adjust'' or ''average'', or merge ',
                                   'strata. To analyse a subgroup, pass domain := instead of filtering.'))
                 WHEN lonely THEN (policy IN ('adjust', 'applied'))::DOUBLE
                 WHEN policy = 'average' THEN sqrt(1 + count(*) FILTER (lonely) OVER svy_whole / greatest(not_lonely, 1e0))
                 ELSE 1 END AS stretch,
            CASE WHEN lonely AND policy = 'adjust'
                 THEN sum(total) OVER svy_whole / sum(k) FILTER (psus > 0) OVER svy_whole ELSE 0 END AS centre
        FROM svy_by_stratum
        WINDOW svy_whole AS (PARTITION BY grp, level)
    )
    SELECT *, stretch * stretch * CASE WHEN k > 1 THEN k / (k - 1e0) * scatter
                                       WHEN lonely THEN (total - centre) * (total - centre) ELSE 0 END AS v
    FROM svy_by_policy;

-- The variances of a total, from the same cells.
-- The superpopulation forms are equations 2.11 and 3.2 of Graubard and Korn (2002), for t that total 0.
CREATE OR REPLACE MACRO svy_private_variances(svy_table) AS TABLE
    SELECT grp, level, sum(n) AS n, sum(psus) AS psus, sum(psus) - count(*) FILTER (psus > 0) AS df,
        CASE WHEN NOT bool_or(unknown) THEN sum((1 - k / size) * v) END AS variance,
        sum(psus) - count(DISTINCT CASE WHEN size = k THEN 0 ELSE place END) FILTER (psus > 0) AS model_df,
        sum((1 - (all_psus - size) / (size * other_psus)) * v
            + all_psus / other_psus * total * total / size) AS of_rows,
        sum((1 - k / size) * v + all_psus / other_psus * k / size * squares) AS of_clusters
    FROM (SELECT *, row_number() OVER () AS place,
              CASE WHEN all_psus > 1 THEN all_psus - 1 ELSE 'nan'::DOUBLE END AS other_psus
          FROM svy_private_strata(svy_table))
    GROUP BY grp, level;

-- Each PSU's influence t on a total, or on the ratio of two, for each group and level that has rows in the domain.
-- The cells have the PSUs' totals as `top` and `bottom`. Without groups there is always a cell.
CREATE OR REPLACE MACRO svy_private_influences(svy_table, svy_is_total, svy_ungrouped) AS TABLE
    SELECT *, numerator / divisor AS estimate,
        CASE WHEN svy_is_total THEN top ELSE (top - estimate * bottom) / divisor END AS t
    FROM (
        SELECT *, sum(top) OVER svy_whole AS numerator,
            CASE WHEN svy_is_total THEN 1 ELSE nullif(sum(bottom) OVER svy_whole, 0) END AS divisor
        FROM query_table(svy_table)
        WHERE inside OR svy_ungrouped
        WINDOW svy_whole AS (PARTITION BY grp, level)
    );

-- The estimates and their variances, from those influences.
-- A ratio within one PSU cannot vary when PSUs are weighted otherwise.
CREATE OR REPLACE MACRO svy_private_estimates(svy_table, svy_is_total) AS TABLE
    SELECT a.* REPLACE (CASE WHEN svy_is_total OR psus > 1 THEN variance END AS variance), b.estimate, b.divisor
    FROM svy_private_variances(svy_table) a
    JOIN (SELECT grp, level, any_value(estimate) AS estimate, any_value(divisor) AS divisor
          FROM query_table(svy_table) GROUP BY ALL) b
        ON a.grp IS NOT DISTINCT FROM b.grp AND a.level IS NOT DISTINCT FROM b.level;

CREATE OR REPLACE MACRO svy_private_linearized(svy_table, svy_is_total, svy_ungrouped) AS TABLE
    WITH svy_influences AS (FROM svy_private_influences(svy_table, svy_is_total, svy_ungrouped))
    FROM svy_private_estimates('svy_influences', svy_is_total);

CREATE OR REPLACE MACRO svy_private_ungrouped(svy_table, svy_group) AS
    (SELECT svy_private_absent(svy_group) FROM query_table(svy_table) LIMIT 1);

-- {% endmacro %}
