\echo Use "CREATE EXTENSION resource_estimator" to load this file. \quit

-- The schema that CREATE EXTENSION names may hold other roles' operators and functions.
SET LOCAL search_path = pg_catalog, pg_temp;

-- Without IF NOT EXISTS: a schema that another role made beforehand must not become ours.
CREATE SCHEMA resource_estimator;
COMMENT ON SCHEMA resource_estimator IS 'Samples, models and functions of resource_estimator';

-- Tables ------------------------------------------------------------------------------------------

CREATE TABLE resource_estimator.query_samples (
    sample_id     bigserial   PRIMARY KEY,
    captured_at   timestamptz NOT NULL,
    userid        oid         NOT NULL,
    queryid       bigint,
    source        text        NOT NULL,
    cpu_ms        float8      NOT NULL,
    logical_reads float8      NOT NULL,
    memory_bytes  bigint      NOT NULL,
    temp_bytes    bigint      NOT NULL,
    planner_cost  float8      NOT NULL,
    operators     integer     NOT NULL,
    shape_id      bigint      NOT NULL,
    sample        bytea       NOT NULL
);
COMMENT ON TABLE resource_estimator.query_samples IS
    'A row for each captured statement, without its text or the literals of its conditions';
COMMENT ON SEQUENCE resource_estimator.query_samples_sample_id_seq IS 'Numbers the samples';
-- A restore's own statements are captured before its samples are loaded. So the sequence is not
-- dumped, and each installation numbers from the clock: past any that an earlier one has used.
SELECT pg_catalog.setval(
    'resource_estimator.query_samples_sample_id_seq',
    (1e5 * (EXTRACT(epoch FROM pg_catalog.clock_timestamp()) - 1.7e9))::bigint);

CREATE TABLE resource_estimator.models (
    model_id       bigserial   PRIMARY KEY,
    trained_at     timestamptz NOT NULL DEFAULT pg_catalog.clock_timestamp(),
    active         boolean     NOT NULL,
    source         text        NOT NULL,
    samples        bigint      NOT NULL,
    last_sample_id bigint      NOT NULL,
    report         jsonb       NOT NULL,
    model          bytea       NOT NULL
);
COMMENT ON TABLE resource_estimator.models IS
    'Trained models, each with a report of how it was trained and how it scored';
COMMENT ON SEQUENCE resource_estimator.models_model_id_seq IS 'Numbers the models';
-- A model hardly compresses, and is read by every new connection that estimates.
ALTER TABLE resource_estimator.models ALTER model SET STORAGE EXTERNAL;

CREATE UNIQUE INDEX models_one_active ON resource_estimator.models (active) WHERE active;
COMMENT ON INDEX resource_estimator.models_one_active IS 'At most one model is active';

CREATE FUNCTION resource_estimator.models_changed() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_models_changed';
COMMENT ON FUNCTION resource_estimator.models_changed IS
    'Internal: tells every connection to read the active model again';

CREATE TRIGGER models_changed
    AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON resource_estimator.models
    EXECUTE FUNCTION resource_estimator.models_changed();
ALTER TABLE resource_estimator.models ENABLE ALWAYS TRIGGER models_changed;
COMMENT ON TRIGGER models_changed ON resource_estimator.models IS
    'Keeps the copy of the active model in each connection current';

SELECT pg_catalog.pg_extension_config_dump('resource_estimator.query_samples', '');
SELECT pg_catalog.pg_extension_config_dump('resource_estimator.models', '');
SELECT pg_catalog.pg_extension_config_dump('resource_estimator.models_model_id_seq', '');

-- Learning ----------------------------------------------------------------------------------------

CREATE FUNCTION resource_estimator.measure(
    query text, OUT cpu_ms float8, OUT logical_reads float8, OUT memory_bytes bigint, OUT temp_bytes bigint
)
    STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_measure';
COMMENT ON FUNCTION resource_estimator.measure IS
    'Executes one statement with the caller''s rights, stores its sample and returns what it used';

CREATE FUNCTION resource_estimator.flush() RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_flush';
COMMENT ON FUNCTION resource_estimator.flush IS
    'Returns once this database''s queued samples are in the tables';

CREATE FUNCTION resource_estimator.train(
    iterations    integer DEFAULT 1000,
    max_leaves    integer DEFAULT 10,
    learning_rate float8  DEFAULT 0.1,
    seed          bigint  DEFAULT 0,
    activate      boolean DEFAULT true
) RETURNS bigint
    LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_train';
COMMENT ON FUNCTION resource_estimator.train IS
    'Trains a model on the stored samples, stores and activates it, and returns its model_id';

CREATE FUNCTION resource_estimator.calibrate(budget interval DEFAULT '60s') RETURNS bigint
    LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_calibrate';
COMMENT ON FUNCTION resource_estimator.calibrate IS
    'Measures a synthetic workload on this machine, trains a model, and returns its model_id';

CREATE FUNCTION resource_estimator.reset_samples() RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_reset_samples';
COMMENT ON FUNCTION resource_estimator.reset_samples IS 'Removes all samples, and keeps the models';

CREATE FUNCTION resource_estimator.activate(model_id bigint) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_activate';
COMMENT ON FUNCTION resource_estimator.activate IS
    'Makes a stored model the one that estimates; 0 is the built-in model';

CREATE FUNCTION resource_estimator.drop_model(model_id bigint) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_drop_model';
COMMENT ON FUNCTION resource_estimator.drop_model IS 'Removes a stored model that is not active';

CREATE FUNCTION resource_estimator.export_model(model_id bigint DEFAULT NULL) RETURNS bytea
    LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_export_model';
COMMENT ON FUNCTION resource_estimator.export_model IS
    'A model, by default the active one, in the form that import_model takes';

CREATE FUNCTION resource_estimator.import_model(model bytea, activate boolean DEFAULT true)
RETURNS bigint
    LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_import_model';
COMMENT ON FUNCTION resource_estimator.import_model IS
    'Checks, stores and activates an exported model, and returns its new model_id';

CREATE FUNCTION resource_estimator.evaluate(true_rows boolean DEFAULT false)
RETURNS TABLE (
    technique text, resource text, queries bigint, l1_error float8, within_1_5 float8,
    within_2 float8, median_ratio float8, p90_ratio float8, range_coverage float8
)
    ROWS 10 LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_evaluate';
COMMENT ON FUNCTION resource_estimator.evaluate IS
    'Scores the active model beside four other techniques, on samples that it did not train on';

-- Views -------------------------------------------------------------------------------------------

CREATE FUNCTION resource_estimator.sample_operators(sample bytea)
RETURNS TABLE (
    node_id integer, parent_id integer, operator text, cpu_ms float8, logical_reads float8,
    planned_rows float8, actual_rows float8, planned_loops float8, actual_loops float8,
    planned_features float8[], actual_features float8[]
)
    IMMUTABLE STRICT COST 100 ROWS 10
    LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_sample_operators';
COMMENT ON FUNCTION resource_estimator.sample_operators IS 'Internal: the operators of one sample';

CREATE FUNCTION resource_estimator.name_features(operator text, features float8[]) RETURNS json
    IMMUTABLE STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_name_features';
COMMENT ON FUNCTION resource_estimator.name_features IS 'Internal: an operator''s features by name';

CREATE VIEW resource_estimator.operator_samples AS
SELECT q.sample_id, o.node_id, o.parent_id, o.operator, o.cpu_ms, o.logical_reads,
       o.planned_rows, o.actual_rows, o.planned_loops, o.actual_loops,
       resource_estimator.name_features(o.operator, o.planned_features)::jsonb AS planned_features,
       resource_estimator.name_features(o.operator, o.actual_features)::jsonb AS actual_features
FROM resource_estimator.query_samples q, resource_estimator.sample_operators(q.sample) o;
COMMENT ON VIEW resource_estimator.operator_samples IS
    'The training rows: each operator''s own share of a sample, and its features';

CREATE FUNCTION resource_estimator.active_operator_models()
RETURNS TABLE (
    model_id bigint, operator text, resource text, samples bigint, scaling_functions text[],
    swept_forms text[], trees integer, ratio_error float8
)
    ROWS 100 LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_operator_models';
COMMENT ON FUNCTION resource_estimator.active_operator_models IS
    'Internal: the parts of the active model';

CREATE VIEW resource_estimator.operator_models AS
SELECT * FROM resource_estimator.active_operator_models();
COMMENT ON VIEW resource_estimator.operator_models IS
    'The active model by operator and resource: samples, scaling functions and held-out error';

CREATE FUNCTION resource_estimator.sample_estimate(sample bytea)
RETURNS TABLE (
    cpu_ms float8, logical_reads float8, ratio_error float8, model_ratio_error float8,
    worst_operator text
)
    STRICT COST 100 ROWS 1 LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_sample_estimate';
COMMENT ON FUNCTION resource_estimator.sample_estimate IS
    'Internal: what the active model makes of one sample';

-- A shape's latest samples stand for it, which bounds the work on a statement that runs often.
CREATE VIEW resource_estimator.misestimates AS
WITH recent AS (
    SELECT sample_id, pg_catalog.row_number() OVER (
               PARTITION BY queryid, shape_id ORDER BY sample_id DESC) AS age
    FROM resource_estimator.query_samples
    WHERE source <> 'calibration'
), judged AS (
    SELECT q.queryid, q.shape_id, pg_catalog.count(*) AS samples,
           pg_catalog.max(q.sample_id) AS last_sample_id,
           pg_catalog.exp(pg_catalog.avg(pg_catalog.ln(e.ratio_error))) AS ratio_error,
           pg_catalog.exp(pg_catalog.avg(pg_catalog.ln(e.model_ratio_error))) AS model_ratio_error,
           pg_catalog.avg(q.cpu_ms) AS cpu_ms, pg_catalog.avg(e.cpu_ms) AS estimated_cpu_ms,
           pg_catalog.avg(q.logical_reads) AS logical_reads,
           pg_catalog.avg(e.logical_reads) AS estimated_logical_reads,
           pg_catalog.mode() WITHIN GROUP (ORDER BY e.worst_operator) AS worst_operator
    FROM recent JOIN resource_estimator.query_samples q USING (sample_id),
         resource_estimator.sample_estimate(q.sample) e
    WHERE age <= 50
    GROUP BY q.queryid, q.shape_id
)
SELECT queryid, shape_id, samples, last_sample_id, ratio_error, cpu_ms, estimated_cpu_ms,
       logical_reads, estimated_logical_reads, worst_operator,
       CASE WHEN ratio_error <= 1.5 THEN NULL
            WHEN model_ratio_error * model_ratio_error < ratio_error THEN 'row counts'
            ELSE 'model' END AS cause
FROM judged
ORDER BY ratio_error DESC
LIMIT 100;
COMMENT ON VIEW resource_estimator.misestimates IS
    'The 100 statements that the active model gets most wrong, worst first';

CREATE FUNCTION resource_estimator.capture_status(
    OUT preloaded boolean, OUT queued bigint, OUT dropped bigint, OUT last_error text
)
    LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_capture_status';
COMMENT ON FUNCTION resource_estimator.capture_status IS 'Internal: the state of the sample queue';

CREATE VIEW resource_estimator.status AS
SELECT c.preloaded,
       coalesce((SELECT model_id FROM resource_estimator.models WHERE active), 0) AS active_model_id,
       (SELECT pg_catalog.count(*) FROM resource_estimator.query_samples) AS samples,
       c.queued, c.dropped, c.last_error,
       CASE WHEN NOT c.preloaded
            THEN 'Passive capture, background training and limits need resource_estimator '
           'in shared_preload_libraries: add it, and restart the server.'
       END AS hint
FROM resource_estimator.capture_status() c;
COMMENT ON VIEW resource_estimator.status IS 'One row: what is captured, stored and active';

-- Everything so far is for the owner. Default privileges are taken back too: a role that could
-- put a trigger on these tables would have it run with the owner's rights.
DO $$
DECLARE
    grantee text;
BEGIN
    FOR grantee IN
        SELECT 'PUBLIC'
        UNION
        SELECT acl.grantee::regrole::text
        FROM pg_catalog.pg_default_acl d, pg_catalog.aclexplode(d.defaclacl) acl
        WHERE acl.grantee NOT IN (0, d.defaclrole) AND d.defaclrole::regrole::text = quote_ident(current_user)
    LOOP
        EXECUTE pg_catalog.format(
            'REVOKE ALL ON SCHEMA resource_estimator FROM %1$s;
             REVOKE ALL ON ALL TABLES IN SCHEMA resource_estimator FROM %1$s;
             REVOKE ALL ON ALL SEQUENCES IN SCHEMA resource_estimator FROM %1$s;
             REVOKE ALL ON ALL FUNCTIONS IN SCHEMA resource_estimator FROM %1$s', grantee);
    END LOOP;
END $$;
GRANT USAGE ON SCHEMA resource_estimator TO PUBLIC;
GRANT SELECT ON ALL TABLES IN SCHEMA resource_estimator TO pg_read_all_stats;
GRANT EXECUTE ON FUNCTION resource_estimator.sample_operators, resource_estimator.name_features,
    resource_estimator.active_operator_models, resource_estimator.sample_estimate,
    resource_estimator.capture_status TO pg_read_all_stats;

-- Estimating, which is open to every role ---------------------------------------------------------

CREATE FUNCTION @extschema@.estimate_resources(
    query text,
    OUT cpu_ms float8, OUT cpu_ms_low float8, OUT cpu_ms_high float8,
    OUT logical_reads float8, OUT logical_reads_low float8, OUT logical_reads_high float8,
    OUT memory_bytes bigint, OUT temp_bytes bigint,
    OUT confidence text, OUT warnings text[], OUT model_id bigint
)
    STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_estimate';
COMMENT ON FUNCTION @extschema@.estimate_resources(text) IS
    'Estimates the CPU time and logical reads of a statement, without executing it';

CREATE FUNCTION @extschema@.estimate_resources(
    query text, params text[],
    OUT cpu_ms float8, OUT cpu_ms_low float8, OUT cpu_ms_high float8,
    OUT logical_reads float8, OUT logical_reads_low float8, OUT logical_reads_high float8,
    OUT memory_bytes bigint, OUT temp_bytes bigint,
    OUT confidence text, OUT warnings text[], OUT model_id bigint
)
    STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_estimate';
COMMENT ON FUNCTION @extschema@.estimate_resources(text, text[]) IS
    'Estimates a statement with the given values for $1, $2 and so on, without executing it';

-- The caller's search_path has to apply to the query, so every name here is qualified instead.
CREATE FUNCTION resource_estimator.try_estimate(
    query text,
    OUT cpu_ms float8, OUT cpu_ms_low float8, OUT cpu_ms_high float8,
    OUT logical_reads float8, OUT logical_reads_low float8, OUT logical_reads_high float8,
    OUT memory_bytes bigint, OUT temp_bytes bigint,
    OUT confidence text, OUT warnings text[], OUT model_id bigint, OUT error text
)
    STRICT LANGUAGE plpgsql AS $$
BEGIN
    SELECT e.* INTO cpu_ms, cpu_ms_low, cpu_ms_high, logical_reads, logical_reads_low,
                    logical_reads_high, memory_bytes, temp_bytes, confidence, warnings, model_id
    FROM @extschema@.estimate_resources(query) e;
EXCEPTION WHEN OTHERS THEN
    error := SQLERRM;
END $$;
COMMENT ON FUNCTION resource_estimator.try_estimate IS
    'As estimate_resources, but returns an error in a column, so that a sweep goes on';

CREATE FUNCTION @extschema@.explain_resources(
    query text, format text DEFAULT 'text', execute boolean DEFAULT false
) RETURNS SETOF text
    STRICT ROWS 30 LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_explain';
COMMENT ON FUNCTION @extschema@.explain_resources(text, text, boolean) IS
    'Shows a statement''s plan with the estimated CPU time and logical reads of each operator, and with execute the actual ones';

CREATE FUNCTION resource_estimator.operators(query text)
RETURNS TABLE (
    node_id integer, parent_id integer, pipeline integer, operator text, relation text,
    rows float8, loops float8, cpu_ms float8, logical_reads float8, scaling text, out_ratio float8,
    memory_bytes bigint, temp_bytes bigint
)
    STRICT ROWS 10 LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_operators';
COMMENT ON FUNCTION resource_estimator.operators IS
    'A row for each operator of a statement; the rows add up to its estimate';

CREATE FUNCTION resource_estimator.pipelines(query text)
RETURNS TABLE (
    pipeline integer, depends_on integer[], node_ids integer[],
    cpu_ms float8, logical_reads float8, memory_bytes bigint
)
STRICT ROWS 5 LANGUAGE c AS 'MODULE_PATHNAME', 'resource_estimator_pipelines';
COMMENT ON FUNCTION resource_estimator.pipelines IS
    'A row for each pipeline of a statement, with the memory that is held while it runs';

GRANT EXECUTE ON FUNCTION
    @extschema@.estimate_resources(text),
    @extschema@.estimate_resources(text, text[]), @extschema@.explain_resources(text, text, boolean),
    resource_estimator.try_estimate, resource_estimator.operators, resource_estimator.pipelines
TO PUBLIC;
