CREATE ROLE regress_analyst;
CREATE ROLE regress_monitor IN ROLE pg_read_all_stats;
CREATE VIEW cheap_items AS SELECT id FROM items WHERE price < 100;
GRANT SELECT (id) ON kinds TO regress_analyst;
GRANT SELECT ON cheap_items TO regress_analyst;
CREATE TABLE secrets AS TABLE items;
CREATE INDEX ON secrets (id);
ANALYZE secrets;
ALTER TABLE secrets ENABLE ROW LEVEL SECURITY;
CREATE POLICY one_row ON secrets USING (id = 1);
GRANT SELECT ON secrets TO regress_analyst;

-- Anyone may estimate what they could EXPLAIN.
SET ROLE regress_analyst;
SET search_path = '';
SELECT cpu_ms > 0 AS estimated FROM public.estimate_resources('SELECT id FROM public.kinds');
RESET search_path;
SELECT cpu_ms > 0 AS estimated FROM estimate_resources('TABLE cheap_items');
SELECT operator, rows FROM resource_estimator.operators('TABLE secrets') WHERE node_id = 0;
SELECT * FROM estimate_resources('TABLE items');
SELECT * FROM explain_resources('SELECT name FROM kinds');
SELECT * FROM resource_estimator.operators('DELETE FROM kinds');
SELECT * FROM estimate_resources('CREATE TABLE never AS TABLE items WITH NO DATA');
\set VERBOSITY sqlstate
SELECT * FROM estimate_resources('REFRESH MATERIALIZED VIEW stored');
\set VERBOSITY default

-- Everything else is closed.
SELECT resource_estimator.measure('SELECT 1');
SELECT resource_estimator.train();
SELECT resource_estimator.flush();
SELECT resource_estimator.reset_samples();
TABLE resource_estimator.query_samples;
TABLE resource_estimator.operator_samples;
TABLE resource_estimator.models;
SET resource_estimator.track = 'all';

-- EXECUTE is all that a learning function needs, and the statement runs with the caller's rights.
RESET ROLE;
SELECT resource_estimator.reset_samples();
GRANT EXECUTE ON FUNCTION resource_estimator.measure, resource_estimator.train TO regress_analyst;
SET ROLE regress_analyst;
SELECT cpu_ms > 0 AS measured FROM resource_estimator.measure('SELECT id FROM kinds');
SELECT * FROM resource_estimator.measure('TABLE items');
SET client_min_messages = warning;
SELECT resource_estimator.train(activate => false) > 0 AS trained;

-- The functions of a materialized view are evaluated as its owner, as REFRESH would.
RESET ROLE;
RESET client_min_messages;
CREATE FUNCTION whoever() RETURNS int IMMUTABLE LANGUAGE plpgsql
    AS $$BEGIN RAISE NOTICE 'evaluated as %', current_user; RETURN 1; END$$;
CREATE MATERIALIZED VIEW theirs AS SELECT whoever() WITH NO DATA;
ALTER MATERIALIZED VIEW theirs OWNER TO regress_analyst;
SELECT cpu_ms > 0 AS estimated FROM estimate_resources('REFRESH MATERIALIZED VIEW theirs');

-- Monitors read, and do no more.
SET ROLE regress_monitor;
SELECT DISTINCT userid::regrole, planned_features ? 'cout' AS has_features
FROM resource_estimator.query_samples JOIN resource_estimator.operator_samples USING (sample_id);
SELECT samples, (SELECT count(*) > 0 FROM resource_estimator.models) AS sees_models FROM resource_estimator.status;
DELETE FROM resource_estimator.models;

RESET ROLE;
DROP OWNED BY regress_analyst;
DROP ROLE regress_analyst, regress_monitor;
