-- A line has a code point, a field and a value.
CREATE FUNCTION pg_temp.code(text) RETURNS int LANGUAGE sql
    RETURN ('x' || lpad(substring($1 FROM 'U\+([0-9A-F]+)'), 8, '0'))::bit(32)::int;
CREATE TEMP TABLE facts AS
SELECT source, number, pg_temp.code(f[1]) AS code, f[2] AS field, f[3] AS value
FROM raw, string_to_array(line, E'\t') f WHERE line LIKE 'U+%';

CREATE TABLE characters AS
SELECT code, code / 65536 AS plane,
       substring(min(value) FILTER (WHERE field = 'kRSUnicode') FROM '^\d+')::int AS radical,
       substring(min(value) FILTER (WHERE field = 'kRSUnicode') FROM '\.(-?\d+)')::int AS residue,
       substring(min(value) FILTER (WHERE field = 'kTotalStrokes') FROM '^\d+')::int AS strokes,
       min(value) FILTER (WHERE field = 'kDefinition') AS definition
FROM facts GROUP BY code ORDER BY code;

CREATE TABLE headings AS
SELECT radical, residue, count(*)::int AS entries, min(code) AS first_code FROM characters GROUP BY 1, 2 ORDER BY 1, 2;

CREATE TABLE readings AS
SELECT code, field AS language, reading FROM facts, string_to_table(value, ' ') reading
WHERE source = 'readings' AND field <> 'kDefinition' ORDER BY number;

CREATE TABLE sounds AS
SELECT language, reading, count(*)::int AS uses, length(reading) AS letters FROM readings GROUP BY 1, 2 ORDER BY 1, 2;

CREATE TABLE citations AS
SELECT code, field AS region, split_part(value, '-', 1) AS standard, split_part(value, '-', 2) AS entry
FROM facts WHERE field LIKE 'kIRG%' ORDER BY number;

CREATE TABLE variants AS
SELECT code, field AS kind, pg_temp.code(other) AS other_code FROM facts, string_to_table(value, ' ') other
WHERE source = 'variants' ORDER BY number;
DROP TABLE facts;

ALTER TABLE headings ADD PRIMARY KEY (radical, residue);
ALTER TABLE sounds ADD PRIMARY KEY (language, reading);
ALTER TABLE characters ADD PRIMARY KEY (code), ADD FOREIGN KEY (radical, residue) REFERENCES headings NOT VALID;
ALTER TABLE readings ADD FOREIGN KEY (code) REFERENCES characters,
    ADD FOREIGN KEY (language, reading) REFERENCES sounds NOT VALID;
ALTER TABLE citations ADD PRIMARY KEY (code, region), ADD FOREIGN KEY (code) REFERENCES characters;
ALTER TABLE variants ADD FOREIGN KEY (code) REFERENCES characters, ADD FOREIGN KEY (other_code) REFERENCES characters;
CREATE INDEX ON characters (radical, residue);
CREATE INDEX ON readings (code);
CREATE INDEX ON readings (language, reading);
CREATE INDEX ON variants (code);
