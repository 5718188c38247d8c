\echo Use "ALTER EXTENSION resource_estimator UPDATE TO '0.2.0'" to load this file. \quit

-- The extension's schema may hold other roles' operators and functions.
SET LOCAL search_path = pg_catalog, pg_temp;

-- Stored formats ----------------------------------------------------------------------------------

-- The library writes format 2 and reads formats 1 and 2, so no stored row is rewritten.
COMMENT ON COLUMN resource_estimator.query_samples.sample IS
    'The plan, its catalog facts and its measurements, in the format of the release that captured it';
COMMENT ON COLUMN resource_estimator.models.model IS
    'The model, in the format of the release that trained it';

-- Estimating with another role's rights -----------------------------------------------------------

CREATE FUNCTION resource_estimator.estimate_as(
    query text, userid oid,
    OUT cpu_ms float8, OUT cpu_ms_low float8, OUT cpu_ms_high float8,
    OUT logical_reads float8, OUT logical_reads_low float8, OUT logical_reads_high float8,
    OUT memory_bytes bigint, OUT temp_bytes bigint,
    OUT confidence text, OUT warnings text[], OUT model_id bigint
)
    STRICT PARALLEL UNSAFE LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_estimate_as';
COMMENT ON FUNCTION resource_estimator.estimate_as IS
    'Internal: estimates a statement read-only, as a role that the caller can SET ROLE to';

-- The caller's search_path has to apply to the query, so every name here is qualified instead.
CREATE FUNCTION resource_estimator.try_estimate(
    query text, userid oid,
    OUT cpu_ms float8, OUT cpu_ms_low float8, OUT cpu_ms_high float8,
    OUT logical_reads float8, OUT logical_reads_low float8, OUT logical_reads_high float8,
    OUT memory_bytes bigint, OUT temp_bytes bigint,
    OUT confidence text, OUT warnings text[], OUT model_id bigint, OUT error text
)
    STRICT PARALLEL UNSAFE LANGUAGE plpgsql AS $$
BEGIN
    SELECT e.* INTO cpu_ms, cpu_ms_low, cpu_ms_high, logical_reads, logical_reads_low,
                    logical_reads_high, memory_bytes, temp_bytes, confidence, warnings, model_id
    FROM resource_estimator.estimate_as(query, userid) e;
EXCEPTION WHEN OTHERS OR assert_failure THEN
    error := SQLERRM;
END $$;
COMMENT ON FUNCTION resource_estimator.try_estimate(text, oid) IS
    'As try_estimate(query), but planned read-only and with the rights of that role alone';

GRANT EXECUTE ON FUNCTION resource_estimator.estimate_as, resource_estimator.try_estimate(text, oid)
TO PUBLIC;

-- Probing, which is open to every role ------------------------------------------------------------

CREATE FUNCTION @extschema@.probe_resources(
    query text, params text[] DEFAULT NULL, budget interval DEFAULT NULL,
    OUT cpu_ms float8, OUT cpu_ms_low float8, OUT cpu_ms_high float8,
    OUT logical_reads float8, OUT logical_reads_low float8, OUT logical_reads_high float8,
    OUT memory_bytes bigint, OUT temp_bytes bigint,
    OUT confidence text, OUT warnings text[], OUT model_id bigint,
    OUT elapsed_ms float8, OUT elapsed_ms_low float8, OUT elapsed_ms_high float8, OUT probe_ms float8
)
    PARALLEL UNSAFE LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_probe';
COMMENT ON FUNCTION @extschema@.probe_resources(text, text[], interval) IS
    'Estimates a statement after running a small, read-only sample of its plan';

-- The second argument of these two has no default, so a call of the released function stays unique.
CREATE FUNCTION @extschema@.explain_resources(
    query text, params text[], format text DEFAULT 'text'
) RETURNS SETOF text
    STRICT ROWS 30 PARALLEL UNSAFE LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_explain_with_params';
COMMENT ON FUNCTION @extschema@.explain_resources(text, text[], text) IS
    'Shows a statement''s plan and estimates for the given values of $1, $2 and so on';

CREATE FUNCTION @extschema@.explain_resources(
    query text, probe boolean, format text DEFAULT 'text', params text[] DEFAULT NULL
) RETURNS SETOF text
    ROWS 30 PARALLEL UNSAFE LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_explain_probed';
COMMENT ON FUNCTION @extschema@.explain_resources(text, boolean, text, text[]) IS
    'Shows a statement''s plan and estimates after a probe, with where each row count comes from';

GRANT EXECUTE ON FUNCTION
    @extschema@.probe_resources(text, text[], interval),
    @extschema@.explain_resources(text, text[], text),
    @extschema@.explain_resources(text, boolean, text, text[])
TO PUBLIC;

-- Elapsed time and running statements, which are open to every role -------------------------------

CREATE FUNCTION @extschema@.estimate_duration(
    query text, params text[] DEFAULT NULL,
    OUT elapsed_ms float8, OUT elapsed_ms_low float8, OUT elapsed_ms_high float8,
    OUT confidence text, OUT warnings text[]
)
    PARALLEL UNSAFE LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_duration';
COMMENT ON FUNCTION @extschema@.estimate_duration(text, text[]) IS
    'Estimates a statement''s time on the clock, without executing it';

CREATE FUNCTION resource_estimator.running_statements()
RETURNS TABLE (
    pid integer, queryid bigint, state text, cpu_ms float8, logical_reads float8,
    estimated_cpu_ms float8, estimated_logical_reads float8, progress float8, remaining_ms float8,
    operator text
)
    ROWS 10 PARALLEL RESTRICTED LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_activity';
COMMENT ON FUNCTION resource_estimator.running_statements IS 'Internal: the rows of the view activity';

CREATE VIEW resource_estimator.activity AS
SELECT * FROM resource_estimator.running_statements();
COMMENT ON VIEW resource_estimator.activity IS
    'A row for each statement that has run for over 100 ms or is queued, with its progress';

CREATE FUNCTION resource_estimator.explain_running(pid integer) RETURNS SETOF text
    STRICT ROWS 30 PARALLEL RESTRICTED LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_explain_running';
COMMENT ON FUNCTION resource_estimator.explain_running IS
    'Shows a running statement''s operators, with their rows and usage so far beside those expected';

GRANT SELECT ON resource_estimator.activity TO PUBLIC;
GRANT EXECUTE ON FUNCTION
    @extschema@.estimate_duration(text, text[]),
    resource_estimator.running_statements, resource_estimator.explain_running
TO PUBLIC;

-- Parallel safety ---------------------------------------------------------------------------------

-- These read only their arguments and the active model.
ALTER FUNCTION resource_estimator.sample_operators PARALLEL SAFE;
ALTER FUNCTION resource_estimator.name_features PARALLEL SAFE;
ALTER FUNCTION resource_estimator.sample_estimate PARALLEL SAFE;
ALTER FUNCTION resource_estimator.active_operator_models PARALLEL SAFE;

-- These read the state of the calling backend, or wait for background workers.
ALTER FUNCTION resource_estimator.capture_status PARALLEL RESTRICTED;
ALTER FUNCTION resource_estimator.flush PARALLEL RESTRICTED;

-- The rest stay PARALLEL UNSAFE. They write, or change the current user, or plan a statement, which
-- can run any function that is marked IMMUTABLE or STABLE.
