-- Limits hold in a connection that has loaded the library, preloaded or not.
LOAD 'resource_estimator';
\set VERBOSITY sqlstate
SET resource_estimator.over_limit_low_confidence = reject;
SET resource_estimator.max_logical_reads = 50;
SELECT kind FROM items WHERE id = 7;
SELECT count(note) FROM items;
EXPLAIN (COSTS OFF) SELECT count(note) FROM items;
SET resource_estimator.over_limit = warn;
SET resource_estimator.over_limit_low_confidence = warn;
SELECT count(note) FROM items;
SET resource_estimator.over_limit = queue;
SET resource_estimator.over_limit_low_confidence = queue;
SELECT count(note) FROM items;
RESET ALL;

SET resource_estimator.max_cpu_ms = '30s';
SHOW resource_estimator.max_cpu_ms;
SET resource_estimator.over_limit_low_confidence = reject;
SELECT count(*) FROM items a, items b, items c;
SET resource_estimator.queue_slots = 0;
