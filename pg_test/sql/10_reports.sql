-- The stable form has EXPLAIN's words and the pipelines, and no figure.
\pset format unaligned
\pset tuples_only on
\set query 'SELECT name, sum(price) FROM items i JOIN kinds k ON k.id = i.kind WHERE note > ''4'' GROUP BY name ORDER BY 2'
SELECT explain_resources(:'query', 'stable');
SELECT explain_resources('WITH c AS MATERIALIZED (SELECT * FROM items WHERE kind = 3) SELECT count(*) FROM c', 'stable');

-- A hash join's build is apart from its probe, and the pipelines add up.
SELECT pipeline, depends_on, node_ids, memory_bytes > 0 FROM resource_estimator.pipelines(:'query');
SELECT node_id, pipeline, operator FROM resource_estimator.operators(:'query');
SELECT abs(sum(p.cpu_ms) / e.cpu_ms - 1) < 1e-9, max(p.memory_bytes) = e.memory_bytes
FROM resource_estimator.pipelines(:'query') p, estimate_resources(:'query') e GROUP BY e.cpu_ms, e.memory_bytes;

-- The text form, with its figures masked.
CREATE FUNCTION masked(line text) RETURNS text LANGUAGE sql
RETURN trim(regexp_replace(regexp_replace(line, '[0-9]+([.,][0-9]+)*( (m?s|kB|MB))?', 'N', 'g'), ' +', ' ', 'g'));
SELECT masked(line) FROM explain_resources('SELECT * FROM items WHERE note ~ ''a.*b.*c.*d.*e''') line WHERE line !~ '^(Confidence|Warning|  [a-z])';

-- A miss is put down to the row counts, or to the model.
SELECT masked(line) FROM explain_resources(
    'SELECT (SELECT note FROM items WHERE id = i.id) FROM items i WHERE kind + id < id + 1', execute => true) line
WHERE line ~ '^(Actual logical|  +CPU)';
CREATE FUNCTION scans(k int) RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(note) + k FROM items); END';
SELECT report::json #>> '{actual,cause_of_miss,logical_reads}' FROM explain_resources('SELECT scans(id) FROM kinds', 'json', true) report;

-- Only execute runs the statement.
BEGIN;
SELECT count(*) > 0 FROM explain_resources('DELETE FROM kinds');
SELECT count(*) FROM kinds;
SELECT count(*) > 0 FROM explain_resources('DELETE FROM kinds', execute => true);
SELECT count(*) FROM kinds;
ROLLBACK;
SELECT explain_resources('EXPLAIN DELETE FROM kinds', execute => true);
SELECT explain_resources('SELECT 1', 'xml');
SELECT json_object_keys(report::json) FROM explain_resources('SELECT 1', 'json') report;

-- EXPLAIN's own option.
CREATE FUNCTION explained(statement text) RETURNS SETOF text LANGUAGE plpgsql AS $$
DECLARE line text;
BEGIN
    FOR line IN EXECUTE statement LOOP RETURN NEXT masked(line); END LOOP;
END $$;
SELECT line FROM explained('EXPLAIN (RESOURCES, COSTS OFF) SELECT count(*) FROM kinds') line WHERE line !~ '^(Confidence|Warning)';
EXPLAIN (RESOURCES off, COSTS OFF) SELECT 1;
EXPLAIN (RESOURCES maybe) SELECT 1;
