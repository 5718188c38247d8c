-- Text as people paste it.
SELECT name, (e.cpu_ms, e.logical_reads) = (plain.cpu_ms, plain.logical_reads) AS same
FROM (VALUES
    ('semicolons', 'SELECT * FROM items WHERE kind = 3;;'),
    ('comments and CRLF', E'-- report\r\nSELECT * /* all */\r\nFROM items\r\nWHERE kind = 3; -- end\r\n'),
    ('byte-order mark', E'\uFEFFSELECT * FROM items WHERE kind = 3'),
    ('letter case', 'sElEcT * FrOm ITEMS wHeRe KIND = 3'),
    ('EXPLAIN', 'explain analyze verbose SELECT * FROM items WHERE kind = 3'),
    ('EXPLAIN with options', E'\uFEFF/* x */ EXPLAIN (ANALYZE, FORMAT json) SELECT * FROM items WHERE kind = 3;')
) pasted (name, query), estimate_resources(query) e, estimate_resources('SELECT * FROM items WHERE kind = 3') plain;

-- With values, the custom plan; without them, the generic one.
SELECT (e.cpu_ms, e.logical_reads) = (plain.cpu_ms, plain.logical_reads) AS same
FROM estimate_resources('SELECT * FROM items WHERE id < $1 AND note > $2', '{20, a}') e,
     estimate_resources('SELECT * FROM items WHERE id < 20 AND note > ''a''') plain;
SELECT logical_reads < 1 AS nothing_equals_null FROM estimate_resources('SELECT * FROM items WHERE id = $1', '{NULL}');
SELECT round(rows) AS generic_rows FROM resource_estimator.operators('SELECT * FROM items WHERE kind = $1') WHERE node_id = 0;
SELECT query, cpu_ms > 0 AS estimated FROM unnest(ARRAY[
    'SELECT * FROM parts WHERE id = $1',
    'SELECT (SELECT max(v) FROM parts WHERE id > $1) LIMIT $2',
    'UPDATE parts SET v = $1 WHERE id = ANY ($2)',
    'INSERT INTO kinds VALUES ($1, $2)',
    'CREATE TABLE never AS SELECT * FROM parts WHERE id < $1'
]) query, estimate_resources(query);
SELECT round(sum(loops)) AS partitions_scanned FROM resource_estimator.operators('SELECT * FROM parts WHERE id = $1') WHERE relation IS NOT NULL AND operator <> 'Bitmap Index Scan';
SELECT cpu_ms FROM estimate_resources('SELECT $1', NULL);
SELECT cpu_ms FROM estimate_resources('SELECT $1::int + $2', '{1}');
\echo :SQLSTATE
SELECT cpu_ms FROM estimate_resources('SELECT $1::int', '{"1); DROP TABLE items; --"}');

-- One bad row does not end a sweep.
SELECT query, cpu_ms > 0 AS estimated, error
FROM unnest(ARRAY['TABLE items', 'TABLE missing', 'BEGIN', '', 'SELECT 1 / 0', NULL]) query, resource_estimator.try_estimate(query);

-- Names stay text.
CREATE TABLE "a""; --" ("b'" int);
SELECT relation FROM resource_estimator.operators('TABLE "a""; --"') WHERE node_id = 0;
SELECT count(*) FROM resource_estimator.measure('INSERT INTO "a""; --" VALUES (1)');

-- Rules make several plans of one statement, or none.
CREATE RULE also AS ON INSERT TO "a""; --" DO ALSO DELETE FROM kinds;
CREATE RULE never AS ON DELETE TO "a""; --" DO INSTEAD NOTHING;
SELECT operator, relation FROM resource_estimator.operators('INSERT INTO "a""; --" VALUES (1)') WHERE parent_id IS NULL AND relation IS NOT NULL;
SELECT cpu_ms, logical_reads FROM estimate_resources('DELETE FROM "a""; --"');
SELECT count(*) FROM explain_resources('DELETE FROM "a""; --"');
