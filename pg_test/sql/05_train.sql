SELECT resource_estimator.reset_samples();
SELECT resource_estimator.train();
SELECT * FROM resource_estimator.evaluate();

-- Until then, the built-in model answers.
SELECT model_id, warnings, abs(logical_reads - pg_relation_size('items') / 8192) < 5 AS reads,
       cpu_ms_low < cpu_ms AND cpu_ms < cpu_ms_high AS has_range
FROM estimate_resources('TABLE items');

SELECT count(resource_estimator.measure(format(query, n)))
FROM generate_series(1, 30) n, (VALUES
    ('SELECT kind, sum(price) FROM items WHERE id %% 31 < %s GROUP BY 1 ORDER BY 2'),
    ('SELECT * FROM items WHERE id < %s * 40'),
    ('SELECT count(name) FROM items JOIN kinds ON kind = kinds.id WHERE kinds.id < 40 + %s')
) templates (query);

SELECT resource_estimator.train(iterations => 0);
SELECT resource_estimator.train(max_leaves => 1000);
SELECT resource_estimator.train(learning_rate => 'NaN');
SELECT resource_estimator.train(seed => NULL);

-- The same samples and seed give the same model.
SET client_min_messages = warning;
SELECT resource_estimator.train();
SELECT resource_estimator.train();
SELECT resource_estimator.train(iterations => 5, max_leaves => 2, learning_rate => 0.5, seed => 7, activate => false);
SELECT model_id, active, samples, model = first_value(model) OVER (ORDER BY model_id) AS same, report -> 'options' AS options
FROM resource_estimator.models ORDER BY 1;
SELECT report #>> '{operators, Seq Scan, samples}' AS scans,
       report #>> '{operators, Seq Scan, cpu_ms, 0, scaling}' IS NOT NULL AS has_scaling,
       (report #>> '{held_out, workload, default, logical_reads, within_1_5}')::float8 > 0.9 AS reads_are_right
FROM resource_estimator.models WHERE active;

-- How far to trust it: on held-out statements, and then on newer ones.
RESET client_min_messages;
SELECT technique, resource, queries > 0 AS tested, range_coverage IS NOT NULL AS has_ranges FROM resource_estimator.evaluate();
SELECT count(resource_estimator.measure(format('SELECT * FROM items WHERE id < %s', 2000 + n * 50))) FROM generate_series(1, 12) n;
SELECT queries, within_1_5 FROM resource_estimator.evaluate(true_rows => true) WHERE (technique, resource) = ('default', 'logical_reads');
SET client_min_messages = warning;
SELECT model_id, resource, samples, cardinality(scaling_functions) > 0 AS scales, ratio_error >= 1 AS has_error
FROM resource_estimator.operator_models WHERE operator = 'Seq Scan';

-- The planner takes this filter to keep one row, and it keeps them all.
\set surprise 'SELECT max(k.name) FROM items i, LATERAL (SELECT name FROM kinds WHERE id = i.kind OFFSET 0) k WHERE (i.id + i.kind) * 0 = 0 AND (i.id - i.kind) * 0 = '
SELECT count(resource_estimator.measure(:'surprise' || '0'));
SELECT samples, cause, logical_reads > 20 * estimated_logical_reads AS far_too_low
FROM resource_estimator.misestimates WHERE last_sample_id = (SELECT max(sample_id) FROM resource_estimator.query_samples);

-- Training mends that, for other literals too.
BEGIN;
SELECT count(resource_estimator.measure(:'surprise' || '0')) FROM generate_series(1, 4);
SELECT resource_estimator.train() > 0 AS trained;
SELECT abs(e.logical_reads / m.logical_reads - 1) < 0.01 AS reads, confidence
FROM resource_estimator.measure(:'surprise' || '0') m, estimate_resources(:'surprise' || '0') e;
SELECT rows > 9000 AS corrected FROM resource_estimator.operators(:'surprise' || '1') WHERE relation = 'items';
ROLLBACK;

-- A damaged sample is skipped.
BEGIN;
UPDATE resource_estimator.query_samples SET sample = substr(sample, 1, 40)
WHERE sample_id = (SELECT min(sample_id) FROM resource_estimator.query_samples);
SELECT resource_estimator.train() > 0 AS trained;
SELECT count(DISTINCT sample_id) FROM resource_estimator.operator_samples;
ROLLBACK;

-- A damaged model is refused, at once and until it is whole again.
BEGIN;
SAVEPOINT whole;
UPDATE resource_estimator.models SET model = set_byte(model, 100, get_byte(model, 100) # 1);
SELECT model_id FROM estimate_resources('TABLE items');
ROLLBACK TO whole;
UPDATE resource_estimator.models SET model = set_byte(model, 4, 99);
SELECT model_id FROM estimate_resources('TABLE items');
ROLLBACK;
SELECT model_id FROM estimate_resources('TABLE items');

-- Emptying the samples keeps the models.
SELECT resource_estimator.reset_samples();
SELECT samples, active_model_id FROM resource_estimator.status;
