-- A line has an offset, a lexicographer's file, a type, a count and the words, a count and the
-- pointers, and after a bar the gloss. An offset is unique only within its part of speech.
CREATE TEMP TABLE parsed AS
SELECT number, replace(f[3], 's', 'a') AS pos, f[1]::int AS address, f, ('x' || f[4])::bit(8)::int AS words,
       trim(substr(line, strpos(line, '|') + 1)) AS gloss
FROM raw, string_to_array(split_part(line, ' |', 1), ' ') f WHERE source = 'synsets' AND line NOT LIKE ' %';

CREATE TABLE synsets AS
SELECT pos, address, f[2]::int AS topic, words, f[5 + 2 * words]::int AS pointers, gloss FROM parsed ORDER BY number;

CREATE TEMP TABLE members AS
SELECT number, pos, address, n, lower(split_part(f[3 + 2 * n], '(', 1)) AS lemma FROM parsed, generate_series(1, words) n;

CREATE TABLE words AS
SELECT row_number() OVER (ORDER BY lemma)::int AS id, lemma, length(lemma) AS letters, senses, tagged
FROM (SELECT lemma, count(*)::int AS senses FROM members GROUP BY 1) m
LEFT JOIN (SELECT split_part(line, '%', 1) AS lemma, sum(split_part(line, ' ', 3)::int)::int AS tagged
           FROM raw WHERE source = 'counts' GROUP BY 1) c USING (lemma)
ORDER BY 1;

CREATE TABLE senses AS
SELECT w.id AS word_id, pos, address, n AS place FROM members JOIN words w USING (lemma) ORDER BY number, n;

CREATE TABLE links AS
SELECT pos, address, f[n] AS symbol, replace(f[n + 2], 's', 'a') AS target_pos, f[n + 1]::int AS target_address,
       f[n + 3] <> '0000' AS is_lexical
FROM parsed, generate_series(6 + 2 * words, 5 + 2 * words + 4 * f[5 + 2 * words]::int, 4) n ORDER BY number, n;
DROP TABLE parsed, members;

ALTER TABLE synsets ADD PRIMARY KEY (pos, address);
ALTER TABLE words ADD PRIMARY KEY (id), ADD UNIQUE (lemma);
ALTER TABLE senses ADD FOREIGN KEY (word_id) REFERENCES words NOT VALID,
    ADD FOREIGN KEY (pos, address) REFERENCES synsets NOT VALID;
ALTER TABLE links ADD FOREIGN KEY (pos, address) REFERENCES synsets NOT VALID,
    ADD FOREIGN KEY (target_pos, target_address) REFERENCES synsets NOT VALID;
CREATE INDEX ON senses (word_id);
CREATE INDEX ON senses (pos, address);
CREATE INDEX ON links (pos, address);
CREATE INDEX ON links (target_pos, target_address);
