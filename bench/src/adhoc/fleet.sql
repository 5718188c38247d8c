-- Vehicle telemetry: floats and timestamps, bigint and uuid keys, and a partitioned fact table.
SELECT setseed(0.2);
CREATE TABLE depots AS
    SELECT i::bigint AS id, 'depot ' || i AS label, (ARRAY['north', 'south', 'east', 'west'])[1 + i % 4] AS zone,
           45 + random() * 10 AS latitude, 5 + random() * 10 AS longitude
    FROM generate_series(1, 40) i;
CREATE TABLE drivers AS
    SELECT md5('d' || i)::uuid AS id, left(md5(i::text), 14) AS surname, 1 + floor(40 * random() ^ 1.5)::bigint AS depot_id,
           date '2005-01-01' + floor(random() * 6500)::int AS hired_on, (2.5 + 2.5 * random())::numeric(3, 2) AS rating
    FROM generate_series(1, 3000) i;
CREATE TABLE vehicles AS
    SELECT i::bigint AS id, upper(left(md5('v' || i), 7)) AS plate, 'make ' || model / 6 AS make, 'model ' || model AS model,
           2008 + model % 15 AS built, 1 + i % 40::bigint AS depot_id, model % 7 = 0 AS electric
    FROM (SELECT i, floor(60 * random() ^ 2)::int AS model FROM generate_series(1, 2000) i) s;
CREATE TABLE trips AS
    SELECT i::bigint AS id, 1 + floor(2000 * random() ^ 1.7)::bigint AS vehicle_id, md5('d' || 1 + floor(3000 * random())::int)::uuid AS driver_id,
           timestamptz '2024-01-01 00:00+00' + i * interval '4 min' AS started_at, km AS distance_km, (km * (1 + random()))::int AS minutes,
           km * (0.05 + random() * 0.05) AS fuel_litres, (ARRAY['delivery', 'pickup', 'transfer', 'service'])[1 + floor(4 * random() ^ 2)::int] AS purpose
    FROM (SELECT i, 1 + 300 * random() ^ 4 AS km FROM generate_series(1, 60000) i) s;
CREATE TABLE readings (
    id bigint, trip_id bigint, taken_at timestamptz, speed real, engine_temp float8, battery smallint, gear int, state text
) PARTITION BY RANGE (taken_at);
CREATE TABLE readings_1 PARTITION OF readings FOR VALUES FROM (MINVALUE) TO ('2024-02-10');
CREATE TABLE readings_2 PARTITION OF readings FOR VALUES FROM ('2024-02-10') TO ('2024-03-20');
CREATE TABLE readings_3 PARTITION OF readings FOR VALUES FROM ('2024-03-20') TO ('2024-05-01');
CREATE TABLE readings_4 PARTITION OF readings FOR VALUES FROM ('2024-05-01') TO (MAXVALUE);
INSERT INTO readings
    SELECT row_number() OVER (), id, at, v, 70 + v / 4 + random() * 10, floor(random() * 100), 1 + floor(v / 25),
           CASE WHEN v < 3 THEN 'idle' WHEN v > 110 THEN 'speeding' ELSE 'moving' END
    FROM (SELECT id, started_at + n * interval '3 min' AS at, 130 * random() ^ 1.5 AS v
          FROM trips, generate_series(1, 2 + (id % 9)::int) n ORDER BY 2) s;
CREATE TABLE incidents AS
    SELECT i::bigint AS id, 1 + floor(60000 * random())::bigint AS trip_id, (1 + floor(5 * random() ^ 3))::int AS severity,
           (9000 * random() ^ 5)::numeric(12, 2) AS damage, repeat('report ' || md5(i::text) || ' ', 1 + i % 12) AS account
    FROM generate_series(1, 6000) i;

ALTER TABLE depots ADD PRIMARY KEY (id);
ALTER TABLE drivers ADD PRIMARY KEY (id), ADD FOREIGN KEY (depot_id) REFERENCES depots;
ALTER TABLE vehicles ADD PRIMARY KEY (id), ADD FOREIGN KEY (depot_id) REFERENCES depots;
ALTER TABLE trips ADD PRIMARY KEY (id), ADD FOREIGN KEY (vehicle_id) REFERENCES vehicles, ADD FOREIGN KEY (driver_id) REFERENCES drivers;
ALTER TABLE readings ADD FOREIGN KEY (trip_id) REFERENCES trips;
ALTER TABLE incidents ADD PRIMARY KEY (id), ADD FOREIGN KEY (trip_id) REFERENCES trips;
CREATE INDEX ON trips (vehicle_id, started_at);
CREATE INDEX ON trips (driver_id);
CREATE INDEX ON trips (started_at);
CREATE INDEX ON readings (trip_id);
CREATE INDEX ON readings (taken_at);
CREATE INDEX ON incidents (trip_id);
