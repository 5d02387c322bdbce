-- Student's t and Fisher's F, which DuckDB lacks. Macros whose names start with svy_private_ may change between releases.

-- {% macro define_distributions() %}

-- The density without its constant. From 1e8 degrees of freedom on, it is the normal one.
CREATE OR REPLACE MACRO svy_private_kernel(svy_u, svy_df) AS
    CASE WHEN svy_df >= 1e8 THEN exp(-svy_u * svy_u / 2)
         ELSE exp(-(svy_df + 1) / 2e0 * ln(1 + svy_u * svy_u / svy_df)) END;

-- Its integral from t on, by the trapezoid rule after substituting u = t + exp(sinh s). The terms are all positive,
-- so a far tail keeps its digits.
CREATE OR REPLACE MACRO svy_private_area(svy_t, svy_df) AS
    list_sum(list_transform(
        range(-144, 161),
        lambda svy_i: svy_private_kernel(svy_t + exp(sinh(svy_i / 32e0)), svy_df)
            * exp(sinh(svy_i / 32e0)) * cosh(svy_i / 32e0) / 32));

-- P(|T| > t).
CREATE OR REPLACE MACRO svy_private_tail(svy_t, svy_df) AS
    svy_private_area(abs(svy_t), svy_df) / svy_private_area(0e0, svy_df);

-- One Newton step towards the t whose area is `svy_goal`, taken on the logarithms of both.
CREATE OR REPLACE MACRO svy_private_newton(svy_t, svy_df, svy_goal) AS
    svy_t * power(svy_private_area(svy_t, svy_df) / svy_goal,
                  svy_private_area(svy_t, svy_df) / (svy_t * svy_private_kernel(svy_t, svy_df)));

-- The two-sided critical value for each distinct df of a table.
CREATE OR REPLACE MACRO svy_private_critical(svy_table, svy_level) AS TABLE
    SELECT df, list_reduce(range(24), lambda svy_at, svy_step: svy_private_newton(svy_at, df, goal), 2e0) AS critical
    FROM (SELECT df, svy_private_area(0e0, df) * (1 - svy_level::DOUBLE) AS goal
          FROM (SELECT DISTINCT df FROM query_table(svy_table) WHERE df > 0));

-- The density of ln F, relative to its peak at 0. The degrees of freedom are 2a and 2b.
CREATE OR REPLACE MACRO svy_private_f_kernel(svy_u, svy_a, svy_b) AS
    exp(svy_a * svy_u - (svy_a + svy_b) * (greatest(svy_u, 0)
        + ln((svy_b * exp(-greatest(svy_u, 0)) + svy_a * exp(least(svy_u, 0))) / (svy_a + svy_b))));

-- Its integral from u on, upwards for a `svy_side` of 1 and downwards for -1, by the same rule as for t.
CREATE OR REPLACE MACRO svy_private_f_area(svy_u, svy_side, svy_a, svy_b) AS
    list_sum(list_transform(
        range(-144, 161),
        lambda svy_i: svy_private_f_kernel(svy_u + svy_side * exp(sinh(svy_i / 32e0)) / sqrt(svy_a), svy_a, svy_b)
            * exp(sinh(svy_i / 32e0)) * cosh(svy_i / 32e0)));

-- P(F > x). The degrees of freedom need not be whole.
CREATE OR REPLACE MACRO svy_private_f_tail(svy_x, svy_df, svy_df_denominator) AS
    CASE WHEN svy_x IS NOT NULL THEN abs((svy_x < 1)::INTEGER
        - svy_private_f_area(ln(greatest(svy_x, 1e-300)), if(svy_x < 1, -1, 1), svy_df / 2e0, svy_df_denominator / 2e0)
        / list_sum(list_transform([-1, 1], lambda svy_way: svy_private_f_area(0e0, svy_way, svy_df / 2e0, svy_df_denominator / 2e0))))
    END;

-- A level as text, the same whichever numeric type holds it.
CREATE OR REPLACE MACRO svy_private_label(svy_value) AS
    CASE WHEN regexp_matches(typeof(svy_value), '^(DOUBLE|FLOAT|DECIMAL[(0-9,)]*)$')
         THEN regexp_replace(TRY_CAST(svy_value AS DOUBLE)::VARCHAR, '\.0$', '')
         ELSE svy_value::VARCHAR END;

CREATE OR REPLACE MACRO svy_private_is_confidence(svy_level) AS
    CASE WHEN svy_level > 0 AND svy_level < 1 THEN true
         ELSE error('The confidence level must lie between 0 and 1, such as 0.95.') END;

-- The columns of every estimate, from a table of grp, level, estimate, variance, df and n, whose row is `svy_source`.
-- Proportions have intervals on the logit scale; at a share of 0 or 1, Korn and Graubard's bound for n rows.
CREATE OR REPLACE MACRO svy_private_intervals(svy_table, svy_statistic, svy_term, svy_level) AS TABLE
    WITH svy_errors AS (
        SELECT * REPLACE (CASE WHEN n > 0 THEN estimate END AS estimate),
            CASE WHEN n > 0 AND estimate IS NOT NULL AND variance >= 0 THEN sqrt(variance) END AS std_error
        FROM query_table(svy_table)
        WHERE svy_private_is_confidence(svy_level)
    ), svy_halves AS (
        SELECT *, critical * std_error AS half,
            svy_statistic = 'proportion' AND estimate > 0 AND estimate < 1 AS on_logit,
            CASE WHEN svy_statistic = 'proportion' THEN power((1 - svy_level::DOUBLE) / 2, 1e0 / nullif(n, 0)) + 0 * half END AS bound,
            exp(half / nullif(estimate * (1 - estimate), 0)) AS stretch
        FROM svy_errors LEFT JOIN svy_private_critical('svy_errors', svy_level) USING (df)
    )
    SELECT grp, svy_statistic AS statistic, svy_term AS term, svy_private_label(svy_halves.level) AS level,
        estimate, std_error,
        CASE WHEN on_logit THEN estimate / (estimate + (1 - estimate) * stretch)
             WHEN estimate = 1 AND bound IS NOT NULL THEN bound ELSE estimate - half END AS conf_low,
        CASE WHEN on_logit THEN estimate / (estimate + (1 - estimate) / stretch)
             WHEN estimate = 0 AND bound IS NOT NULL THEN 1 - bound ELSE estimate + half END AS conf_high,
        df::DOUBLE AS df, n::BIGINT AS n, svy_halves AS svy_source
    FROM svy_halves;

CREATE OR REPLACE MACRO svy_private_result(svy_table, svy_statistic, svy_term, svy_level) AS TABLE
    SELECT * EXCLUDE (svy_source) FROM svy_private_intervals(svy_table, svy_statistic, svy_term, svy_level)
    ORDER BY grp ASC NULLS LAST, svy_source.level ASC NULLS LAST;

-- {% endmacro %}
