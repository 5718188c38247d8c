-- Row flow: planned loops and rows are totals, and come close to the actual ones.

-- A Limit pulls only part of a scan, but all of a Sort's input.
SELECT * FROM flow('SELECT * FROM items LIMIT 10 OFFSET 5');
SELECT * FROM flow('SELECT * FROM items ORDER BY note LIMIT 10');
SELECT operator, round(planned_rows::numeric, -1) AS planned_rows, rows FROM flow('SELECT * FROM items ORDER BY kind, note LIMIT 10');
SELECT * FROM flow('(TABLE kinds UNION ALL TABLE kinds UNION ALL TABLE kinds) LIMIT 150');

-- SubPlans run for each row, InitPlans and hashed SubPlans once, and a CTE once for all readers.
SELECT * FROM flow('SELECT (SELECT note FROM items WHERE id = kinds.id + 1) FROM kinds');
SELECT * FROM flow('SELECT * FROM kinds WHERE id > (SELECT count(*) FROM items WHERE note = '''')');
SELECT * FROM flow('SELECT count(*) FROM items WHERE note NOT IN (SELECT name FROM kinds)');
SELECT * FROM flow('WITH c AS MATERIALIZED (TABLE kinds) SELECT count(*) FROM (TABLE c UNION ALL TABLE c) u');
SELECT * FROM flow('SELECT EXISTS (TABLE items)');

-- Inner sides: rerun, replayed by a Materialize, cached by a Memoize, or left at the first match.
SET enable_hashjoin = off;
SET enable_mergejoin = off;
SELECT * FROM flow('SELECT a.name FROM kinds a, kinds b WHERE a.name < b.name || a.id');
SELECT * FROM flow('SELECT name, note FROM items JOIN kinds ON kinds.id = kind');
SELECT * FROM flow('SELECT name FROM kinds WHERE EXISTS (SELECT FROM items WHERE kind = kinds.id)');

-- A merge join stops when one side ends.
RESET enable_mergejoin;
SET enable_nestloop = off;
SELECT * FROM flow('SELECT name, note FROM items JOIN kinds USING (id)');
RESET enable_hashjoin;
RESET enable_nestloop;

-- A hash table that does not depend on the outer row is built once.
SET enable_bitmapscan = off;
SELECT * FROM flow('SELECT (SELECT max(name) FROM items JOIN kinds ON kind = kinds.id WHERE items.id % 3 <> k.id)
                    FROM kinds k WHERE id < 3');
RESET enable_bitmapscan;

-- The rows that an index scan's filter rejects are known to the planner alone.
SELECT count(*) FROM flow('SELECT * FROM items WHERE id <= 1000 AND note < ''4''');
SELECT planned_features -> 'cin' AS planned, actual_features -> 'cin' AS actual
FROM resource_estimator.operator_samples WHERE operator = 'Index Scan' ORDER BY sample_id DESC LIMIT 1;

-- The planner's per-process rows are made whole again.
SET max_parallel_workers_per_gather = 2;
SET parallel_setup_cost = 0;
SET min_parallel_table_scan_size = 0;
SELECT operator, planned_loops, round(planned_rows, -1) AS planned_rows, round(rows, -1) AS rows
FROM flow('SELECT max(note) FROM items');

-- Conditions that contradict each other shut the scan out.
SET max_parallel_workers_per_gather = 0;
SELECT count(*) AS scans_that_run FROM flow('SELECT count(*) FROM items WHERE note = ''a'' AND note = ''b''')
WHERE operator = 'Seq Scan' AND planned_loops + loops > 0;
