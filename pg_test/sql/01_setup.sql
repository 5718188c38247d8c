-- The suite gives the same results with and without preloading, so it captures nothing passively.
CREATE EXTENSION resource_estimator;
ALTER DATABASE contrib_regression SET resource_estimator.track = none;
ALTER DATABASE contrib_regression SET jit = off;
ALTER DATABASE contrib_regression SET max_parallel_workers_per_gather = 0;
SET resource_estimator.track = none;

-- Small enough for ANALYZE to read every row, which makes every plan reproducible.
CREATE TABLE kinds (id int PRIMARY KEY, name text) WITH (autovacuum_enabled = off);
CREATE TABLE items (id int PRIMARY KEY, kind int, price numeric, note text) WITH (autovacuum_enabled = off);
INSERT INTO kinds SELECT k, md5(k::text) FROM generate_series(0, 99) k;
INSERT INTO items SELECT i, i % 100, i * 7919 % 10007, md5(i::text) FROM generate_series(1, 10000) i;
CREATE INDEX ON items (kind);
CREATE INDEX ON items (price);
VACUUM ANALYZE kinds, items;

-- Measures a query, and shows what flowed through each operator beside what was planned.
CREATE FUNCTION flow(query text)
RETURNS TABLE (node int, parent int, operator text, planned_loops bigint, loops bigint, planned_rows bigint, rows bigint)
LANGUAGE sql AS $$
    SELECT resource_estimator.measure(query);
    SELECT node_id, parent_id, operator, planned_loops::bigint, actual_loops::bigint, planned_rows::bigint, actual_rows::bigint
    FROM resource_estimator.operator_samples
    WHERE sample_id = (SELECT max(sample_id) FROM resource_estimator.query_samples)
      AND operator NOT IN ('Startup', 'Output')
    ORDER BY node_id
$$;

-- Every object has a comment.
SELECT pg_describe_object(classid, objid, 0) AS uncommented
FROM pg_depend
WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'resource_estimator')
  AND classid <> 'pg_type'::regclass AND obj_description(objid, classid::regclass::name) IS NULL;

SELECT name, boot_val, context FROM pg_settings WHERE name LIKE 'resource\_estimator.%' ORDER BY 1;
SET resource_estimator.sample_rate = 2;
SET resource_estimator.trak = none;
SELECT active_model_id, queued FROM resource_estimator.status;
