-- The schema of an application of some size: 300 tables in five schemas, with the usual objects.
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
DO $$
DECLARE name text;
BEGIN
    FOR n IN 0..299 LOOP
        name := format('app%s.t%s', n % 5, n);
        IF n < 5 THEN EXECUTE format('CREATE SCHEMA app%s', n); END IF;
        EXECUTE format('CREATE TABLE %s (id serial PRIMARY KEY, parent int %s, made timestamptz DEFAULT now(), %s)', name,
            CASE WHEN n > 0 THEN format('REFERENCES app%s.t%s', n / 4 % 5, n / 4) END,
            (SELECT string_agg(format('c%s %s', c, (ARRAY['text', 'int CHECK (c' || c || ' > 0)', 'numeric NOT NULL', 'date', 'jsonb'])[c % 5 + 1]), ', ')
             FROM generate_series(0, 1 + n * n % 23) c));
        EXECUTE format('CREATE INDEX ON %s (parent); COMMENT ON TABLE %1$s IS %1$L', name);
        IF n % 3 = 0 THEN EXECUTE format('CREATE VIEW %s_recent AS SELECT id, c0 FROM %1$s WHERE made > now()', name); END IF;
        IF n % 4 = 0 THEN EXECUTE format('CREATE FUNCTION %s_count() RETURNS bigint LANGUAGE sql AS ''SELECT count(*) FROM %1$s''', name); END IF;
        IF n % 7 = 0 THEN EXECUTE format('CREATE TRIGGER touch BEFORE UPDATE ON %s FOR EACH ROW EXECUTE FUNCTION touch()', name); END IF;
        IF n % 2 = 0 THEN EXECUTE format('GRANT SELECT ON %s TO PUBLIC', name); END IF;
    END LOOP;
END $$;
