-- Rao and Scott's (1984) second-order test of independence in a two-way table, as an F test. With X2 Pearson's
-- statistic of the weighted shares, and D the matrix of design effects of the interactions of their logarithms,
-- X2 / tr(D) is referred to F on v = tr(D)^2 / tr(D^2) and v times the design's degrees of freedom.
--
--   FROM svy_independence_test('people', smokes, region, w, stratum, psu);

-- {% macro define_independence_test() %}

-- Every combination of a group's levels, numbered from 1 in `place`, with its share and that under independence.
CREATE OR REPLACE MACRO svy_private_crossed(svy_cells) AS TABLE
    WITH svy_seen AS (SELECT grp, level.a AS a, level.b AS b, psu, stratum, sum_w FROM query_table(svy_cells)),
    svy_down AS (
        SELECT grp, a, sum(sum_w) AS total, count(DISTINCT (stratum, psu)) AS psus,
            row_number() OVER (PARTITION BY grp ORDER BY a ASC) AS i
        FROM svy_seen GROUP BY grp, a
    ), svy_across AS (
        SELECT grp, b, sum(sum_w) AS total, count(DISTINCT (stratum, psu)) AS psus,
            row_number() OVER (PARTITION BY grp ORDER BY b ASC) AS j
        FROM svy_seen GROUP BY grp, b
    )
    SELECT d.grp, d.a, c.b, i, j, (j - 1) * max(i) OVER svy_whole + i AS place, least(d.psus, c.psus) AS psus,
        sum(s.total) OVER svy_whole AS weight, coalesce(s.total, 0) / weight AS share,
        d.total / weight * c.total / weight AS expected
    FROM svy_down d JOIN svy_across c ON d.grp IS NOT DISTINCT FROM c.grp
    LEFT JOIN (SELECT grp, a, b, sum(sum_w) AS total FROM svy_seen GROUP BY ALL) s
        ON d.grp IS NOT DISTINCT FROM s.grp AND d.a = s.a AND c.b = s.b
    WINDOW svy_whole AS (PARTITION BY d.grp)
    QUALIFY CASE WHEN count(*) OVER svy_whole <= 400 THEN true
                 ELSE error('The table has more than 400 cells, the limit in SQL. Merge levels.') END;

-- For each independent interaction, its derivatives in the table's totals, scaled such that in a simple random sample
-- of one row they would be uncorrelated with variance 1. Gram and Schmidt's process finds them; an empty cell is left out.
CREATE OR REPLACE MACRO svy_private_interactions(svy_crossed) AS TABLE
    WITH RECURSIVE svy_contrasts AS (
        SELECT x.grp, x.place AS pivot_at, list(
            ((c.i = x.i)::INTEGER - (c.i = 1)::INTEGER) * ((c.j = x.j)::INTEGER - (c.j = 1)::INTEGER)
                * coalesce(1 / sqrt(nullif(c.share, 0)), 0) ORDER BY c.place ASC) AS axis
        FROM query_table(svy_crossed) x JOIN query_table(svy_crossed) c ON x.grp IS NOT DISTINCT FROM c.grp
        WHERE x.i > 1 AND x.j > 1
        GROUP BY x.grp, x.place
    ), svy_reduced AS (
        SELECT *, list_dot_product(axis, axis) AS at_first, pivot_at = min(pivot_at) OVER (PARTITION BY grp) AS is_next
        FROM svy_contrasts
        UNION ALL
        SELECT grp, pivot_at, list_transform(axis, lambda svy_at, svy_i: svy_at - along * done[svy_i]), at_first,
            pivot_at = min(pivot_at) OVER (PARTITION BY grp)
        FROM (SELECT r.*, p.axis AS done,
                  CASE WHEN list_dot_product(done, done) > 1e-20 * p.at_first
                       THEN list_dot_product(r.axis, done) / list_dot_product(done, done) ELSE 0 END AS along
              FROM svy_reduced r JOIN svy_reduced p ON r.grp IS NOT DISTINCT FROM p.grp AND p.is_next AND NOT r.is_next)
    ), svy_roots AS (
        SELECT grp, any_value(weight) AS weight, list(sqrt(share) ORDER BY place ASC) AS root
        FROM query_table(svy_crossed) GROUP BY grp
    )
    SELECT grp, pivot_at, list_transform(
        axis, lambda svy_at, svy_i: (coalesce(svy_at / nullif(root[svy_i], 0), 0) - overall) / (weight * sqrt(squares))) AS slopes
    FROM (SELECT r.*, weight, root, list_dot_product(axis, axis) AS squares, list_dot_product(axis, root) AS overall
          FROM svy_reduced r JOIN svy_roots s ON r.grp IS NOT DISTINCT FROM s.grp WHERE is_next)
    WHERE squares > 1e-20 * at_first;

-- The design covariance of the table's totals, a list for each of its cells. It is for functions whose influences total
-- 0, and so needs no centre for lonely PSUs.
CREATE OR REPLACE MACRO svy_private_covariance(svy_cells, svy_crossed, svy_strata_of) AS TABLE
    WITH svy_placed AS (
        SELECT c.grp, c.stratum, psu, place, sum_w, c.k,
            (1 - c.k / c.size) * stretch * stretch * if(c.k > 1, c.k / (c.k - 1e0), 1) AS coefficient
        FROM query_table(svy_cells) c
        JOIN query_table(svy_crossed) x ON c.grp IS NOT DISTINCT FROM x.grp AND c.level.a = x.a AND c.level.b = x.b
        JOIN query_table(svy_strata_of) s ON c.grp IS NOT DISTINCT FROM s.grp AND c.stratum IS NOT DISTINCT FROM s.stratum
    ), svy_units AS (
        -- Each PSU's product counts, and each stratum's is taken off.
        SELECT grp, stratum, psu, place, sum_w, coefficient FROM svy_placed
        UNION ALL
        SELECT grp, stratum, NULL, place, sum(sum_w), -coefficient / k FROM svy_placed WHERE k > 1
        GROUP BY grp, stratum, place, coefficient, k
    ), svy_products AS (
        SELECT u.grp, u.place, v.place AS other, fsum(u.coefficient * u.sum_w * v.sum_w) AS product
        FROM svy_units u JOIN svy_units v
            ON u.grp IS NOT DISTINCT FROM v.grp AND u.stratum IS NOT DISTINCT FROM v.stratum AND u.psu IS NOT DISTINCT FROM v.psu
        GROUP BY u.grp, u.place, v.place
    )
    SELECT x.grp, x.place, list(coalesce(product, 0) ORDER BY y.place ASC) AS covariances
    FROM query_table(svy_crossed) x JOIN query_table(svy_crossed) y ON x.grp IS NOT DISTINCT FROM y.grp
    LEFT JOIN svy_products p ON x.grp IS NOT DISTINCT FROM p.grp AND x.place = p.place AND y.place = p.other
    GROUP BY x.grp, x.place;

CREATE OR REPLACE MACRO svy_private_independence(
    svy_table, svy_y, svy_x, svy_w, svy_stratum, svy_psu, svy_group, svy_domain, svy_population, svy_lonely
) AS TABLE
    WITH svy_counts AS MATERIALIZED (
        FROM svy_private_cells(
            svy_table, svy_w, svy_stratum, svy_psu, svy_population, svy_group, svy_domain, {'a': svy_y, 'b': svy_x},
            CASE WHEN svy_private_known(svy_y) AND svy_private_known(svy_x) THEN 1 END, 1, svy_lonely)
        WHERE svy_private_unquoted(svy_table, NULL, NULL, svy_y, svy_x)
    ), svy_filled AS (FROM svy_counts WHERE n > 0),
    svy_by_psu AS (
        SELECT grp, 0 AS level, stratum, psu, k, size, all_psus, policy, sum(n) AS n, 0e0 AS t
        FROM svy_counts WHERE inside OR svy_private_ungrouped(svy_table, svy_group)
        GROUP BY grp, stratum, psu, k, size, all_psus, policy
    ), svy_layers AS MATERIALIZED (FROM svy_private_strata('svy_by_psu')),
    svy_shares AS MATERIALIZED (FROM svy_private_crossed('svy_filled')),
    svy_axes AS MATERIALIZED (FROM svy_private_interactions('svy_shares')),
    svy_mapped AS (
        SELECT a.grp, pivot_at, list(list_dot_product(slopes, covariances) ORDER BY place ASC) AS mapped
        FROM svy_axes a JOIN svy_private_covariance('svy_filled', 'svy_shares', 'svy_layers') c ON a.grp IS NOT DISTINCT FROM c.grp
        GROUP BY a.grp, pivot_at
    ), svy_traces AS (
        SELECT a.grp, sum(list_dot_product(slopes, mapped)) FILTER (a.pivot_at = m.pivot_at) AS trace,
            sum(power(list_dot_product(slopes, mapped), 2)) AS squares
        FROM svy_axes a JOIN svy_mapped m ON a.grp IS NOT DISTINCT FROM m.grp
        GROUP BY a.grp
    ), svy_tested AS (
        -- A level within one PSU shows no error.
        SELECT d.grp, n, f, n * gap AS chi_square,
            CASE WHEN f > 0 AND NOT unknown AND psus > 1 AND n * trace > 1e-12 THEN gap / trace END AS statistic,
            CASE WHEN statistic IS NOT NULL THEN trace * trace / squares END AS df
        FROM (SELECT grp, sum(n) AS n, sum(psus) - count(*) FILTER (psus > 0) AS f, bool_or(unknown) AS unknown
              FROM svy_layers GROUP BY grp) d
        LEFT JOIN (SELECT grp, sum(power(share - expected, 2) / expected) AS gap, min(psus) AS psus
                   FROM svy_shares GROUP BY grp) s ON d.grp IS NOT DISTINCT FROM s.grp
        LEFT JOIN svy_traces t ON d.grp IS NOT DISTINCT FROM t.grp
    )
    SELECT grp, 'rao_scott_f' AS method, statistic, df, df * f AS df_denominator,
        svy_private_f_tail(statistic, df, df * f) AS p_value, chi_square, n::BIGINT AS n
    FROM svy_tested
    ORDER BY grp ASC NULLS LAST;

CREATE OR REPLACE MACRO svy_independence_test(
    tbl, y, x, w, stratum := NULL, psu := NULL, grp := NULL, domain := true, population := NULL, lonely_psu := 'fail'
) AS TABLE
    FROM svy_private_independence(tbl, y, x, w, stratum, psu, grp, domain, population, lonely_psu);

-- {% endmacro %}
