-- Every kind of plan node that a top-level statement can have without a custom scan provider.
SELECT resource_estimator.reset_samples();
CREATE TABLE parts (id int, v int) PARTITION BY RANGE (id);
CREATE TABLE parts_1 PARTITION OF parts FOR VALUES FROM (0) TO (500);
CREATE TABLE parts_2 PARTITION OF parts FOR VALUES FROM (500) TO (1001);
CREATE INDEX ON parts (id);
INSERT INTO parts SELECT i, i FROM generate_series(0, 1000) i;
ANALYZE parts;
CREATE EXTENSION file_fdw;
CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
CREATE FOREIGN TABLE remote (v text) SERVER files OPTIONS (filename '/dev/null');

CREATE FUNCTION measure_with(settings text[], query text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM set_config(split_part(s, '=', 1), split_part(s, '=', 2), true) FROM unnest(settings) s;
    PERFORM resource_estimator.measure(query);
    PERFORM set_config(split_part(s, '=', 1), NULL, true) FROM unnest(settings) s;
END $$;

SELECT count(measure_with(settings::text[], query)) FROM (VALUES
    ('{}', 'SELECT * FROM items TABLESAMPLE SYSTEM (10) REPEATABLE (1)'),
    ('{}', 'SELECT id FROM items WHERE id < 50 UNION ALL SELECT kind FROM items WHERE id = 7'),
    ('{}', 'SELECT * FROM items WHERE kind = 1 AND price < 200 OR kind = 7'),
    ('{enable_seqscan=off}', $$SELECT * FROM items WHERE ctid = '(0,1)' UNION ALL SELECT * FROM items WHERE ctid < '(2,1)'$$),
    ('{}', 'SELECT * FROM (SELECT id, rank() OVER (ORDER BY name) FROM kinds LIMIT 9) s WHERE id > 5'),
    ('{}', 'SELECT generate_series(1, g) FROM generate_series(1, 3) g, (VALUES (1), (2)) v'),
    ('{}', $$SELECT * FROM xmltable('/r' PASSING '<r a="1"/>' COLUMNS a int PATH '@a')$$),
    ('{}', 'WITH RECURSIVE r(i) AS (SELECT 1 UNION SELECT i + 1 FROM r WHERE i < 9) TABLE r'),
    ('{}', 'TABLE remote'),
    ('{}', 'SELECT name, count(*) FROM items JOIN kinds ON kind = kinds.id GROUP BY ROLLUP (name)'),
    ('{enable_hashjoin=off,enable_nestloop=off}', 'SELECT count(*) FROM items JOIN kinds USING (id)'),
    ('{enable_hashjoin=off,enable_mergejoin=off}', 'SELECT name, note FROM items JOIN kinds ON kinds.id = kind'),
    ('{}', 'SELECT kind, note FROM items ORDER BY 1, 2 LIMIT 5'),
    ('{enable_hashagg=off}', 'SELECT DISTINCT count(*) FROM (SELECT kind FROM items GROUP BY 1) g GROUP BY kind % 2'),
    ('{}', 'SELECT kind % 7, count(*) FROM items GROUP BY 1'),
    ('{}', 'SELECT id FROM kinds EXCEPT SELECT kind FROM items'),
    ('{enable_hashagg=off}', 'SELECT id FROM kinds INTERSECT SELECT kind FROM items'),
    ('{max_parallel_workers_per_gather=2,parallel_setup_cost=0,parallel_tuple_cost=0,min_parallel_table_scan_size=0}',
     'SELECT (SELECT max(note) FROM items), note FROM items ORDER BY note'),
    ('{}', 'SELECT * FROM kinds FOR SHARE'),
    ('{enable_sort=off}', '(SELECT id FROM items UNION ALL SELECT id FROM kinds) ORDER BY id LIMIT 5'),
    ('{}', 'SELECT (SELECT v FROM parts WHERE id = k.id * 10) FROM kinds k'),
    ('{}', 'INSERT INTO parts VALUES (1, 1)'),
    ('{}', 'UPDATE parts SET id = id + 500 WHERE id < 5 RETURNING *'),
    ('{}', 'DELETE FROM parts WHERE id > 990'),
    ('{}', 'MERGE INTO parts USING kinds ON parts.id = kinds.id WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (kinds.id)'),
    ('{}', 'SELECT count(*) FROM kinds a, kinds b')
) statements (settings, query);

SELECT operator, bool_or(cpu_ms > 0) AS uses_cpu FROM resource_estimator.operator_samples GROUP BY 1 ORDER BY 1;

-- Operators add up to their statement.
SELECT count(*) AS statements,
       bool_and(abs(q.cpu_ms - o.cpu_ms) < 1e-9 AND q.logical_reads = o.logical_reads AND q.operators = o.count) AS add_up
FROM resource_estimator.query_samples q
JOIN (SELECT sample_id, sum(cpu_ms) AS cpu_ms, sum(logical_reads) AS logical_reads, count(*)
      FROM resource_estimator.operator_samples GROUP BY 1) o USING (sample_id);
