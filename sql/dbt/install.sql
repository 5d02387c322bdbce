{# Stores the svy_ macros in the target database, where models and views find them. It runs at the start of each run. #}
{% macro install() %}
    {% if target.type != "duckdb" %}
        {{ exceptions.raise_compiler_error("The svypolars macros are for DuckDB, but the target is " ~ target.type ~ ".") }}
    {% endif %}
    {{ svypolars.define_distributions() }}
    {{ svypolars.define_design() }}
    {{ svypolars.define_estimates() }}
    {{ svypolars.define_replicates() }}
    {{ svypolars.define_score_test() }}
    {{ svypolars.define_quantiles() }}
    {{ svypolars.define_design_effects() }}
    {{ svypolars.define_differences() }}
    {{ svypolars.define_independence_test() }}
{% endmacro %}
