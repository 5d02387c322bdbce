-- Totals, means, ratios and proportions, with standard errors from columns of replicate weights.
--
--   FROM svy_replicate_mean('people', y, w, '^rep[0-9]+$', 'sdr', grp := sex);
--
-- `replicates` is a regular expression or a list of names. The other arguments are those of sv.replicate_design,
-- except that `scale` may be a list.

-- {% macro define_replicates() %}

-- Each replicate's multiplier, by its position.
CREATE OR REPLACE MACRO svy_private_multipliers(svy_table, svy_w, svy_columns, svy_method, svy_rho, svy_scale) AS TABLE
    WITH svy_names AS (
        SELECT list(column_name) AS names, count(*) AS r, svy_rho::DOUBLE AS shrink,
            ('[' || trim(svy_scale::VARCHAR, '[]') || ']')::DOUBLE[] AS given,
            list(column_name) FILTER (NOT regexp_matches(column_name, '[0-9]')) AS unnumbered
        FROM (DESCRIBE SELECT COLUMNS(svy_columns) FROM query_table(svy_table))
    )
    SELECT place, r, CASE
        WHEN list_contains(names, svy_private_name(svy_table, svy_w))
        THEN error('The replicates include the main weight ' || svy_private_name(svy_table, svy_w) || '. Leave it out.')
        WHEN r < 2 THEN error('Two or more replicate columns are needed.')
        WHEN typeof(svy_columns) = 'VARCHAR' AND len(unnumbered) < r / 2e0
        THEN error('The replicates also catch ' || unnumbered[1] || ', which has no number and may be a flag.')
        WHEN len(given) IN (1, r) AND list_min(given) >= 0 AND list_max(given) > 0 THEN given[least(listed, len(given))]
        WHEN given IS NOT NULL THEN error('scale must be one positive number, or a list with one for each replicate.')
        WHEN svy_method = 'fay' AND shrink >= 0 AND shrink < 1 THEN 1 / (r * power(1 - shrink, 2))
        WHEN svy_method = 'fay' OR shrink IS NOT NULL THEN error('rho belongs to the method fay, which needs it from 0 to below 1.')
        WHEN svy_method = 'brr' THEN 1e0 / r
        WHEN svy_method = 'jk1' THEN 1 - 1e0 / r
        WHEN svy_method = 'jk2' THEN 1
        WHEN svy_method = 'sdr' THEN 4e0 / r
        WHEN svy_method = 'bootstrap' THEN 1e0 / (r - 1)
        ELSE error('Give scale, or one of the methods brr, fay, jk1, jk2, sdr and bootstrap.') END AS multiplier
    FROM (
        -- COLUMNS gives the table's order, while the scales follow the list's.
        SELECT *, coalesce(list_position(TRY_CAST(lower(svy_columns::VARCHAR) AS VARCHAR[]), lower(names[place])), place) AS listed
        FROM (SELECT *, unnest(range(1, r + 1)) AS place FROM svy_names)
    );

-- Weighted sums for each group, level and set of weights. Place 0 is the full sample. A row whose own weight is 0
-- is in no n, but counts in each replicate that weights it.
CREATE OR REPLACE MACRO svy_private_replicate_sums(
    svy_table, svy_y, svy_x, svy_category, svy_w, svy_columns, svy_factors, svy_group, svy_domain
) AS TABLE
    WITH svy_rows AS (
        SELECT svy_private_weight(svy_w) AS svy_weight, list_value(UNPACK(COLUMNS(svy_columns)::DOUBLE)) AS svy_sets,
            coalesce(svy_domain, false) AS svy_wanted, svy_group AS svy_g, svy_private_absent(svy_group) AS svy_ungrouped,
            CASE WHEN svy_private_known(svy_category) THEN svy_category END AS svy_l,
            svy_private_number(svy_y) AS svy_a, svy_private_number(svy_x) AS svy_b
        FROM svy_private_table(svy_table)
        WHERE svy_private_unquoted(svy_table, NULL, NULL, svy_group, svy_category)
    ), svy_long AS (
        SELECT svy_g, svy_l, svy_a, svy_b, svy_weight, svy_ungrouped, svy_wanted AND svy_weight > 0 AS svy_inside,
            svy_wanted AND svy_a IS NOT NULL AND svy_b IS NOT NULL AND svy_l IS NOT NULL AS svy_member,
            unnest(range(len(svy_sets) + 1)) AS place,
            unnest(list_prepend(CASE WHEN svy_factors THEN 1 ELSE svy_weight END, svy_sets)) AS svy_value
        FROM svy_rows
    ), svy_sums AS (
        SELECT svy_g AS grp, svy_l AS level, place, bool_or(svy_inside OR svy_ungrouped) AS inside,
            count(*) FILTER (svy_member AND svy_inside) AS n, fsum(svy_share) AS everyone,
            bool_and(svy_value IN (0, 1) OR NOT coalesce(isfinite(svy_value), false)) AS is_binary,
            svy_private_finite(coalesce(fsum(svy_share * svy_a) FILTER (svy_member AND svy_share <> 0), 0)) AS top,
            svy_private_finite(coalesce(fsum(svy_share * svy_b) FILTER (svy_member AND svy_share <> 0), 0)) AS bottom
        FROM (SELECT *, CASE WHEN isfinite(svy_value) THEN svy_value
                             WHEN NOT svy_inside THEN 0
                             ELSE error('A replicate weight is null, NaN or infinite. A row that is left out needs a 0.')
                        END * CASE WHEN svy_factors THEN svy_weight ELSE 1 END AS svy_share
              FROM svy_long)
        GROUP BY ALL
    ), svy_columns_seen AS (
        SELECT place, sum(everyone) AS total, bool_and(is_binary) AS is_binary FROM svy_sums GROUP BY place
    ), svy_sizes AS (
        SELECT place, total / nullif(max(total) FILTER (place = 0) OVER (), 0) AS size,
            is_binary AND place > 0 AND NOT svy_factors AND avg(is_binary::INTEGER) FILTER (place > 0) OVER () < 0.5 AS is_flag,
            (SELECT list(column_name) FROM (DESCRIBE SELECT COLUMNS(svy_columns) FROM query_table(svy_table)))[place] AS name
        FROM svy_columns_seen
    )
    FROM (SELECT *, bool_or(inside) OVER (PARTITION BY grp) AS is_group FROM svy_sums) JOIN svy_sizes USING (place)
    WHERE CASE WHEN is_flag AND size > 0
               THEN error('The replicates include ' || name || ', which holds only 0 and 1 and so is a flag. Leave it out.')
               WHEN size > 10 AND isfinite(size) OR size > 0 AND size < 0.1
               THEN error('The total of the replicate column ' || name || ' is far from that of the weight. Check replicates and factors.')
               ELSE is_group END;

-- From those sums, the totals for every level of the domain: that of y in the level, and that of x in all levels.
CREATE OR REPLACE MACRO svy_private_replicate_levels(svy_table) AS TABLE
    SELECT grp, every.level, place, sum(n) AS n, sum(cell.bottom) AS bottom,
        sum(CASE WHEN cell.level = every.level THEN cell.top ELSE 0 END) AS top
    FROM query_table(svy_table) cell LEFT JOIN (SELECT DISTINCT level FROM query_table(svy_table) WHERE n > 0) every ON true
    GROUP BY ALL;

-- Each replicate's estimate less the centre. It is null if the replicate has none of the estimate's rows.
CREATE OR REPLACE MACRO svy_private_deviations(svy_table, svy_multipliers, svy_is_total, svy_center) AS TABLE
    SELECT *, value - CASE svy_center
        WHEN 'estimate' THEN max(value) FILTER (place = 0) OVER svy_whole
        WHEN 'replicate_mean' THEN avg(value) FILTER (multiplier > 0) OVER svy_whole
        ELSE error('center must be estimate or replicate_mean.') END AS deviation
    FROM (SELECT *, CASE WHEN svy_is_total THEN top ELSE top / nullif(bottom, 0) END AS value
          FROM query_table(svy_table) LEFT JOIN query_table(svy_multipliers) USING (place))
    WINDOW svy_whole AS (PARTITION BY grp, level);

-- A replicate that has none of an estimate's rows adds nothing to its variance.
CREATE OR REPLACE MACRO svy_private_replicated(svy_table, svy_multipliers, svy_is_total, svy_center, svy_df) AS TABLE
    SELECT grp, level, max(value) FILTER (place = 0) AS estimate,
        CASE WHEN svy_is_total OR max(n) > 1 THEN sum(multiplier * deviation * deviation) END AS variance,
        CASE WHEN svy_df <= 0 THEN error('df must be above 0.')
             WHEN max(n) > 0 THEN coalesce(svy_df::DOUBLE, max(r) - 1) ELSE 0 END AS df, max(n) AS n
    FROM svy_private_deviations(svy_table, svy_multipliers, svy_is_total, svy_center) GROUP BY grp, level;

CREATE OR REPLACE MACRO svy_private_replicate_ratio(
    svy_table, svy_y, svy_x, svy_w, svy_columns, svy_method, svy_rho, svy_scale, svy_factors, svy_center, svy_df,
    svy_group, svy_domain, svy_is_total
) AS TABLE
    WITH svy_totals AS (
        SELECT * REPLACE (NULL AS level)
        FROM svy_private_replicate_sums(svy_table, svy_y, svy_x, 1, svy_w, svy_columns, svy_factors, svy_group, svy_domain)
    ), svy_scales AS (FROM svy_private_multipliers(svy_table, svy_w, svy_columns, svy_method, svy_rho, svy_scale))
    FROM svy_private_replicated('svy_totals', 'svy_scales', svy_is_total, svy_center, svy_df);

CREATE OR REPLACE MACRO svy_private_replicate_shares(
    svy_table, svy_y, svy_w, svy_columns, svy_method, svy_rho, svy_scale, svy_factors, svy_center, svy_df,
    svy_group, svy_domain
) AS TABLE
    WITH svy_counts AS (
        FROM svy_private_replicate_sums(svy_table, 1, 1, svy_y, svy_w, svy_columns, svy_factors, svy_group, svy_domain)
    ), svy_totals AS (FROM svy_private_replicate_levels('svy_counts')),
    svy_scales AS (FROM svy_private_multipliers(svy_table, svy_w, svy_columns, svy_method, svy_rho, svy_scale))
    FROM svy_private_replicated('svy_totals', 'svy_scales', false, svy_center, svy_df);

CREATE OR REPLACE MACRO svy_replicate_total(
    tbl, y, w, replicates, method := NULL, rho := NULL, scale := NULL, factors := false, center := 'estimate',
    df := NULL, grp := NULL, domain := true, confidence := 0.95
) AS TABLE
    WITH svy_found AS (
        FROM svy_private_replicate_ratio(tbl, y, 1, w, replicates, method, rho, scale, factors, center, df, grp, domain, true)
    )
    FROM svy_private_result('svy_found', 'total', svy_private_name(tbl, y), confidence);

CREATE OR REPLACE MACRO svy_replicate_mean(
    tbl, y, w, replicates, method := NULL, rho := NULL, scale := NULL, factors := false, center := 'estimate',
    df := NULL, grp := NULL, domain := true, confidence := 0.95
) AS TABLE
    WITH svy_found AS (
        FROM svy_private_replicate_ratio(tbl, y, 1, w, replicates, method, rho, scale, factors, center, df, grp, domain, false)
    )
    FROM svy_private_result('svy_found', 'mean', svy_private_name(tbl, y), confidence);

CREATE OR REPLACE MACRO svy_replicate_ratio(
    tbl, y, x, w, replicates, method := NULL, rho := NULL, scale := NULL, factors := false, center := 'estimate',
    df := NULL, grp := NULL, domain := true, confidence := 0.95
) AS TABLE
    WITH svy_found AS (
        FROM svy_private_replicate_ratio(tbl, y, x, w, replicates, method, rho, scale, factors, center, df, grp, domain, false)
    )
    FROM svy_private_result('svy_found', 'ratio', svy_private_name(tbl, y) || '/' || svy_private_name(tbl, x), confidence);

CREATE OR REPLACE MACRO svy_replicate_proportion(
    tbl, y, w, replicates, method := NULL, rho := NULL, scale := NULL, factors := false, center := 'estimate',
    df := NULL, grp := NULL, domain := true, confidence := 0.95
) AS TABLE
    WITH svy_found AS (
        FROM svy_private_replicate_shares(tbl, y, w, replicates, method, rho, scale, factors, center, df, grp, domain)
    )
    FROM svy_private_result('svy_found', 'proportion', svy_private_name(tbl, y), confidence);

-- {% endmacro %}
