-- Where the planner has one guess for every case, an estimate looks at the arguments.
SELECT resource_estimator.activate(0);
CREATE TABLE events WITH (autovacuum_enabled = off) AS
SELECT i AS id, timestamp '2020-01-01' + i * interval '1 hour' AS at, i % 8 AS device,
       ARRAY[i, i + 1, i + 2, i + 3]::bigint[] AS parts, 'a few words' AS short, repeat('a few words ', 30) AS long
FROM generate_series(1, 20000) i;
CREATE INDEX ON events (device, at);
VACUUM ANALYZE events;
CREATE FUNCTION rows_of(wanted text, query text) RETURNS bigint LANGUAGE sql
RETURN (SELECT max(rows) FROM resource_estimator.operators(query) WHERE operator ~ wanted);
CREATE FUNCTION cpu_of(query text) RETURNS float8 LANGUAGE sql RETURN (estimate_resources(query)).cpu_ms;

-- A filter does not spare a function the making of its rows.
SELECT cpu_of('SELECT count(*) FROM generate_series(1, 500000) i WHERE i % 7 = 0')
     > cpu_of('SELECT count(*) FROM generate_series(1, 500000) i') / 2 AS all_rows_are_made;

-- Series of dates.
SELECT rows_of('Function Scan', format('SELECT * FROM generate_series(%s)', arguments)), arguments
FROM (VALUES ($$'2024-01-01'::timestamp, '2024-01-31', '1 day'$$), ($$'2024-01-01'::date, '2024-12-01', '1 month'$$),
             ($$now() - interval '1 day', now(), '1 hour'$$), ($$current_date - 6, current_date, '1 day'$$),
             ($$date_trunc('month', timestamptz '2024-02-20 00:00+00'), '2024-02-20 00:00+00', '1 week'$$),
             ($$'2024-01-01'::timestamp, (SELECT max(at) FROM events), '1 day'$$)) v (arguments);
SELECT cpu_of($$SELECT * FROM generate_series('2024-01-01'::timestamp, 'infinity', '1 day')$$) < 'infinity' AS endless,
       cpu_of($$SELECT * FROM generate_series(now(), now() + interval '1 day', '0')$$) < 'infinity' AS standing;

-- Values that are taken apart hold 80,000 elements and 60,000 words.
SELECT rows_of('Nested Loop', 'SELECT part FROM events, unnest(parts) part') BETWEEN 60000 AND 100000 AS elements,
       rows_of('ProjectSet', $$SELECT regexp_split_to_table(short, ' ') FROM events$$) BETWEEN 20000 AND 100000 AS words;

-- A list of columns has its own length, and a number that a list is looked up by says nothing.
SELECT rows_of('Function Scan', 'SELECT * FROM events, unnest(ARRAY[id, id, id, id, id, id, id, id, id, id]) part') AS listed,
       rows_of('Function Scan', 'SELECT * FROM events, unnest(array_fill(id, ARRAY[10])) part') AS made;

-- There are 28 months and 7 weekdays among the 20,000 timestamps.
SELECT rows_of('Aggregate', format('SELECT %s, count(*) FROM events GROUP BY 1', key)), key
FROM unnest(ARRAY[$$date_trunc('month', at)$$, 'extract(dow FROM at)', 'at', 'id % 5000',
                  'CASE WHEN id < 9 THEN 1 ELSE 2 END', 'CASE WHEN id < 9 THEN 1 ELSE id END']) key;

-- A function's work grows with what it is given.
SELECT cpu_of(format('SELECT count(%s) FROM events', dear))
     > 2 * cpu_of(format('SELECT count(%s) FROM events', cheap)) AS grows, dear
FROM (VALUES ($$to_tsvector('simple', long)$$, $$to_tsvector('simple', short)$$),
             ('upper(long)', 'left(long, 3)'),
             ('jsonb_build_array(id, id, id, id, id, id, id, id, id, id, id, id)', 'jsonb_build_array(id)'),
             ('to_jsonb(events)', 'to_jsonb(id)')) v (dear, cheap);

-- A sum can take a row out of a moving frame, and a maximum has to start again.
SELECT cpu_of('SELECT max(id) OVER (ORDER BY id ROWS 200 PRECEDING) FROM events')
     > 5 * cpu_of('SELECT sum(id) OVER (ORDER BY id ROWS 200 PRECEDING) FROM events') AS restarts;

-- Reads: a sample of pages or of rows, and an index whose last key follows the table's order.
SET enable_sort = off;
SELECT e.logical_reads / m.logical_reads BETWEEN 0.67 AND 1.5 AS close, query
FROM unnest(ARRAY['SELECT count(*) FROM events TABLESAMPLE SYSTEM (20) REPEATABLE (1)',
                  'SELECT count(*) FROM events TABLESAMPLE BERNOULLI (20) REPEATABLE (1)',
                  'SELECT id FROM events ORDER BY device, at']) query,
     estimate_resources(query) e, resource_estimator.measure(query) m;
