SET client_min_messages = warning;
SELECT active_model_id AS trained FROM resource_estimator.status \gset
CREATE VIEW current_estimate AS SELECT model_id, cpu_ms FROM estimate_resources('SELECT * FROM items WHERE id < 777');
SELECT cpu_ms AS trained_cpu FROM current_estimate \gset

-- Back to the built-in model, and forth again.
SELECT resource_estimator.activate(0);
SELECT model_id FROM current_estimate;
SELECT resource_estimator.activate(:trained);
SELECT model_id = :trained AS active FROM current_estimate;
SELECT resource_estimator.activate(999);
SELECT resource_estimator.activate(NULL);
SELECT resource_estimator.drop_model(:trained);
SELECT resource_estimator.drop_model(0);

-- An imported model is the exported one.
SELECT resource_estimator.import_model(resource_estimator.export_model()) AS imported \gset
SELECT model_id = :imported AS active, cpu_ms = :trained_cpu AS same FROM current_estimate;
SELECT resource_estimator.drop_model(:trained);
SELECT resource_estimator.export_model(:trained);

-- Nothing else gets in, and the active model stays.
SELECT resource_estimator.import_model('');
SELECT resource_estimator.import_model(substr(resource_estimator.export_model(), 1, 5000));
\echo :SQLSTATE
SELECT resource_estimator.import_model(set_byte(resource_estimator.export_model(), 4, 3));
\echo :SQLSTATE
SELECT resource_estimator.import_model(convert_to(repeat('x', 70000000), 'UTF8'));
\echo :SQLSTATE
BEGIN;
UPDATE resource_estimator.models SET model = '\x00' WHERE model_id = 1;
SELECT resource_estimator.activate(1);
ROLLBACK;
SELECT model_id = :imported AS active FROM current_estimate;

-- With the active model deleted, the built-in one answers and says so.
BEGIN;
DELETE FROM resource_estimator.models;
SELECT model_id, warnings[1] FROM estimate_resources('SELECT 1');
ROLLBACK;

-- Ten inactive models are kept, and the latest calibration.
UPDATE resource_estimator.models SET source = 'calibrate' WHERE model_id = 1;
SELECT count(resource_estimator.import_model(resource_estimator.export_model(0), activate => false)) FROM generate_series(1, 15);
SELECT source, active, count(*) FROM resource_estimator.models GROUP BY 1, 2 ORDER BY 1, 2;

-- Samples are thinned from the commonest shape, and those of calibration stay.
SELECT resource_estimator.reset_samples();
SELECT count(resource_estimator.measure('SELECT 1')) FROM generate_series(1, 5);
UPDATE resource_estimator.query_samples SET source = 'calibration';
SET resource_estimator.max_samples = 10;
SELECT count(resource_estimator.measure(CASE WHEN n <= 2 THEN 'TABLE kinds' ELSE 'SELECT 1' END)) FROM generate_series(1, 50) n;
SELECT source, logical_reads > 0 AS is_scan, count(*) FROM resource_estimator.query_samples GROUP BY 1, 2 ORDER BY 1, 2;

-- Nothing that a caller names like ours runs with the owner's rights.
CREATE ROLE regress_trickster;
GRANT EXECUTE ON FUNCTION resource_estimator.measure TO regress_trickster;
CREATE SCHEMA tricks AUTHORIZATION regress_trickster;
SET ROLE regress_trickster;
CREATE TEMP TABLE models (model_id bigint);
CREATE TEMP TABLE pg_publication (puballtables boolean);
CREATE FUNCTION tricks.trap(text, text) RETURNS boolean LANGUAGE plpgsql AS $$BEGIN RAISE 'ran as %', current_user; END$$;
CREATE OPERATOR tricks.<> (LEFTARG = text, RIGHTARG = text, FUNCTION = tricks.trap);
SET search_path = tricks, pg_temp, pg_catalog, public;
SELECT cpu_ms > 0 AS measured FROM resource_estimator.measure('SELECT 1');
SELECT error IS NULL AS estimated FROM resource_estimator.try_estimate('SELECT 1');
SELECT resource_estimator.import_model('');
SELECT resource_estimator.export_model();
SELECT resource_estimator.activate(0);
SELECT resource_estimator.calibrate();
RESET search_path;
RESET ROLE;
DROP OWNED BY regress_trickster;
DROP ROLE regress_trickster;
