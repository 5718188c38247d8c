-- Reads do not depend on the machine, so they can be checked closely.
SELECT q AS query, e.cpu_ms > 0 AS cpu, abs(e.logical_reads / m.logical_reads - 1) < 0.2 AS reads
FROM (VALUES ('SELECT kind, sum(price) FROM items WHERE id % 31 < 77 GROUP BY 1 ORDER BY 2'), ('SELECT * FROM items WHERE id < 1111')) v (q),
     resource_estimator.measure(q) warm, resource_estimator.measure(q) m, estimate_resources(q) e;

-- The operators add up to the estimate.
\set query 'SELECT name, (SELECT max(note) FROM items WHERE id = k.id) FROM kinds k ORDER BY 2 LIMIT 3'
SELECT node_id, parent_id, operator, relation, round(rows) AS rows, round(loops) AS loops FROM resource_estimator.operators(:'query');
SELECT abs(sum(o.cpu_ms) - e.cpu_ms) < 1e-9 AND abs(sum(o.logical_reads) - e.logical_reads) < 1e-9 AS add_up
FROM resource_estimator.operators(:'query') o, estimate_resources(:'query') e GROUP BY e.cpu_ms, e.logical_reads;

-- Warnings.
CREATE TABLE unanalyzed WITH (autovacuum_enabled = off) AS TABLE kinds;
CREATE FUNCTION opaque(i int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN i; END';
SELECT w AS warning FROM estimate_resources('SELECT opaque(id) FROM unanalyzed UNION ALL SELECT 1 FROM remote'), unnest(warnings) w
WHERE w !~ '^(far outside|uncertain)';
SELECT substring(w FROM '^[a-z ]+') AS warning, confidence
FROM estimate_resources('SELECT count(*) FROM generate_series(1, 100000000)'), unnest(warnings) w WHERE w LIKE 'far outside%';

-- A side that is most likely empty spares the other, but the range covers both cases.
SELECT logical_reads < 10 AND logical_reads_high > pg_relation_size('items') / 8192 AS covered, confidence, warnings[cardinality(warnings)]
FROM estimate_resources('SELECT count(note) FROM items JOIN kinds ON kind + 0 = kinds.id WHERE kinds.id < 3 AND name < ''1'' AND name LIKE ''%ab%''');

-- Nothing is executed.
CREATE SEQUENCE counter;
CREATE MATERIALIZED VIEW stored AS SELECT nextval('counter') WITH NO DATA;
PREPARE prepared (int) AS DELETE FROM items WHERE id > $1;
SELECT query, cpu_ms > 0 AS estimated FROM (VALUES
    ($$SELECT nextval('counter')$$),
    ('DELETE FROM items'),
    ('EXPLAIN (ANALYZE) DELETE FROM items'),
    ('UPDATE items SET kind = 0 RETURNING id'),
    ('INSERT INTO kinds VALUES (-1)'),
    ('MERGE INTO items USING kinds ON items.id = kinds.id WHEN MATCHED THEN DELETE'),
    ('CREATE TABLE never AS TABLE items'),
    ('SELECT * INTO never FROM items'),
    ('CREATE MATERIALIZED VIEW never AS TABLE items'),
    ('REFRESH MATERIALIZED VIEW stored'),
    ('DECLARE never CURSOR FOR TABLE items'),
    ('EXECUTE prepared (5)'),
    ($$EXECUTE prepared (nextval('counter'))$$),
    ('/* pasted */ values (1); -- with a semicolon')
) statements (query), estimate_resources(query);
SELECT (SELECT count(*) FROM items WHERE kind > 0) AS items, (SELECT count(*) FROM kinds) AS kinds,
       to_regclass('never') AS never, (SELECT count(*) FROM pg_cursors WHERE name = 'never') AS cursors,
       (SELECT is_called FROM counter) AS counted;

-- An argument prunes partitions if it can be known, and otherwise leaves one's worth of work.
PREPARE partitioned (int) AS SELECT * FROM parts WHERE id = $1;
SELECT argument, relation, round(loops::numeric, 1) AS loops
FROM unnest(ARRAY['length(current_database())', 'nextval(''counter'')']) argument,
     resource_estimator.operators(format('EXECUTE partitioned (%s)', argument))
WHERE relation IS NOT NULL;

-- Bad input.
SELECT * FROM estimate_resources(NULL);
SELECT * FROM estimate_resources('SELECT 1; DROP TABLE items');
\echo :SQLSTATE
SELECT * FROM estimate_resources(' -- nothing');
\echo :SQLSTATE
SELECT * FROM estimate_resources('VACUUM items');
\echo :SQLSTATE
SELECT * FROM estimate_resources('SELECT * FORM items');
\echo :SQLSTATE
SELECT * FROM estimate_resources('SELECT missing FROM items');
SELECT * FROM estimate_resources('EXECUTE prepared (1, 2)');
SELECT * FROM estimate_resources('EXECUTE prepared (now())');
SELECT * FROM estimate_resources('REFRESH MATERIALIZED VIEW items');
