-- A blank line ends a package, and a line that starts with a space continues a field.
CREATE TEMP TABLE stanzas AS
WITH numbered AS (
    SELECT number, line, count(*) FILTER (WHERE line = '') OVER w AS stanza,
           count(*) FILTER (WHERE line NOT LIKE ' %') OVER w AS field
    FROM raw WINDOW w AS (ORDER BY number)
), fields AS (
    SELECT stanza, string_agg(line, '' ORDER BY number) AS line FROM numbered WHERE line <> '' GROUP BY stanza, field
)
SELECT stanza::int + 1 AS id,
       jsonb_object_agg(split_part(line, ': ', 1), substr(line, strpos(line, ': ') + 2)) AS f
FROM fields GROUP BY stanza;

CREATE TABLE packages AS
SELECT id, f ->> 'Package' AS name, f ->> 'Version' AS version,
       coalesce(split_part(f ->> 'Source', ' ', 1), f ->> 'Package') AS source,
       coalesce(substring(f ->> 'Source' FROM '\((.*)\)'), f ->> 'Version') AS source_version,
       f ->> 'Section' AS section, f ->> 'Priority' AS priority, f ->> 'Architecture' AS architecture,
       f ->> 'Multi-Arch' AS multi_arch, (f ->> 'Installed-Size')::int AS installed_kb,
       (f ->> 'Size')::bigint AS bytes, split_part(f ->> 'Homepage', '/', 3) AS site,
       f ->> 'Description' AS description
FROM stanzas ORDER BY id;

CREATE TABLE sources AS
SELECT source AS name, source_version AS version, min(section) AS section, count(*)::int AS binaries,
       sum(bytes)::bigint AS bytes
FROM packages GROUP BY 1, 2 ORDER BY 1, 2;

CREATE TABLE dependencies AS
SELECT s.id AS package_id, kind, t.id AS target_id, substring(entry FROM '\(([<=>]+)') AS relation,
       substring(entry FROM '\([<=>]+ (.*)\)') AS version
FROM stanzas s
CROSS JOIN unnest('{Depends,Pre-Depends,Recommends,Suggests,Breaks,Conflicts,Replaces}'::text[]) kind
CROSS JOIN regexp_split_to_table(f ->> kind, '\s*[,|]\s*') entry
LEFT JOIN (SELECT name, min(id) AS id FROM packages GROUP BY 1) t ON t.name = substring(entry FROM '^[^ :]+')
ORDER BY 1, 2, 3;

CREATE TABLE package_tags AS
SELECT DISTINCT id AS package_id, split_part(entry, '::', 1) AS facet, split_part(entry, '::', 2) AS tag
FROM stanzas, regexp_split_to_table(f ->> 'Tag', ',\s*') entry ORDER BY 1, 2, 3;

CREATE TABLE tags AS SELECT facet, tag, count(*)::int AS uses FROM package_tags GROUP BY 1, 2 ORDER BY 1, 2;
DROP TABLE stanzas;

ALTER TABLE sources ADD PRIMARY KEY (name, version);
ALTER TABLE tags ADD PRIMARY KEY (facet, tag);
ALTER TABLE packages ADD PRIMARY KEY (id), ADD FOREIGN KEY (source, source_version) REFERENCES sources;
ALTER TABLE dependencies ADD FOREIGN KEY (package_id) REFERENCES packages, ADD FOREIGN KEY (target_id) REFERENCES packages;
ALTER TABLE package_tags ADD PRIMARY KEY (package_id, facet, tag), ADD FOREIGN KEY (package_id) REFERENCES packages,
    ADD FOREIGN KEY (facet, tag) REFERENCES tags NOT VALID;
CREATE INDEX ON packages (name);
CREATE INDEX ON packages (source, source_version);
CREATE INDEX ON packages (section);
CREATE INDEX ON dependencies (package_id);
CREATE INDEX ON dependencies (target_id);
CREATE INDEX ON package_tags (facet, tag);
