CREATE EXTENSION postgis;

CREATE TABLE cities AS
SELECT f[1]::int AS id, f[3] AS name, f[9] AS country, f[11] AS region, f[15]::int AS population, spot AS geom,
       spot::geography AS geog
FROM raw, string_to_array(line, E'\t') f, ST_SetSRID(ST_MakePoint(f[6]::float8, f[5]::float8), 4326) spot
ORDER BY number;

-- A region's outline is drawn around its cities, and a road joins each city to the next in size.
CREATE TABLE regions AS
SELECT country, region, sum(population) AS population, ST_Buffer(ST_ConvexHull(ST_Collect(geom)), 0.2) AS geom
FROM cities GROUP BY 1, 2 ORDER BY 1, 2;

CREATE TABLE roads AS
SELECT * FROM (SELECT id, country, ST_Segmentize(ST_MakeLine(geom, lag(geom) OVER w), 0.1) AS geom
               FROM cities WINDOW w AS (PARTITION BY country, region ORDER BY population, id)) r
WHERE geom IS NOT NULL;

ALTER TABLE cities ADD PRIMARY KEY (id);
ALTER TABLE regions ADD PRIMARY KEY (country, region);
CREATE INDEX ON cities (country);
CREATE INDEX ON cities USING gist (geom);
CREATE INDEX ON cities USING gist (geog);
CREATE INDEX ON regions USING gist (geom);
CREATE INDEX ON roads USING gist (geom);
