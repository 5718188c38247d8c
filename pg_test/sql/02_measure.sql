SELECT resource_estimator.reset_samples();

-- A scan reads each page once. The first run also reads the catalog.
SELECT cpu_ms > 0 AS cpu FROM resource_estimator.measure('SELECT * FROM items');
SELECT logical_reads = pg_relation_size('items') / 8192 AS exact FROM resource_estimator.measure('SELECT * FROM items');
SELECT source, userid = current_user::regrole AS mine, operators, count(*), count(DISTINCT shape_id) AS shapes
FROM resource_estimator.query_samples GROUP BY 1, 2, 3;

-- The paper's features, by name.
SELECT resource_estimator.reset_samples();
SELECT count(*) FROM resource_estimator.measure(
    'SELECT name, count(*) FROM items JOIN kinds ON kind = kinds.id WHERE items.id % 2 = 0 GROUP BY name ORDER BY 2, 1');
SELECT operator, f.key AS feature, f.value AS planned, actual_features -> f.key AS actual
FROM resource_estimator.operator_samples, jsonb_each(planned_features) f
WHERE (operator, f.key) IN (
    ('Sort', 'cin'), ('Sort', 'mincomp'), ('Sort', 'csortcol'), ('Hash Join', 'cin'), ('Hash Join', 'cin_inner'),
    ('Hash Join', 'cinnercol'), ('Hash Join', 'hashoptot'), ('Hash', 'chashcol'), ('Hash', 'sintot'),
    ('Seq Scan', 'tsize'), ('Seq Scan', 'pages'), ('Seq Scan', 'tcolumns'), ('Seq Scan', 'cout'))
ORDER BY node_id, feature;

-- Nothing of a literal is stored.
SELECT count(*) FROM resource_estimator.measure($$SELECT 'top secret' FROM items WHERE note = 'top secret'$$);
SELECT count(*) AS leaks FROM resource_estimator.query_samples q
WHERE position('top secret' IN sample) > 0 OR q::text LIKE '%top secret%';

-- It really executes, once, in the caller's transaction.
CREATE TABLE scratch (i int);
SELECT count(*) FROM resource_estimator.measure('INSERT INTO scratch VALUES (1), (2)');
SELECT count(*) FROM resource_estimator.measure('CREATE TABLE made AS TABLE scratch');
PREPARE doubling AS INSERT INTO made TABLE made;
SELECT count(*) FROM resource_estimator.measure('EXECUTE doubling');
SELECT (SELECT count(*) FROM scratch) AS scratch, (SELECT count(*) FROM made) AS made;

-- A statement that fails or is refused changes nothing and leaves no sample.
SELECT resource_estimator.reset_samples();
SELECT * FROM resource_estimator.measure('INSERT INTO scratch SELECT 1 / (i - 2) FROM scratch');
SELECT * FROM resource_estimator.measure('DELETE FROM scratch; SELECT 1');
SELECT * FROM resource_estimator.measure('DROP TABLE scratch');
SELECT * FROM resource_estimator.measure('DECLARE c CURSOR FOR TABLE scratch');
SELECT * FROM resource_estimator.measure('EXPLAIN DELETE FROM scratch');
SELECT resource_estimator.measure(NULL) IS NULL AS is_null;
SELECT (SELECT count(*) FROM scratch) AS scratch, samples FROM resource_estimator.status;
DROP TABLE scratch, made;
