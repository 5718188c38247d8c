-- Adds text search and trigram indexes to WordNet.
CREATE EXTENSION pg_trgm;
CREATE TABLE entries AS SELECT pos, address, topic, gloss, to_tsvector('english', gloss) AS terms FROM synsets;
CREATE TABLE names AS SELECT id, lemma FROM words WHERE id % 3 = 0;
CREATE INDEX ON entries USING gin (terms);
CREATE INDEX ON synsets USING gin (to_tsvector('simple', gloss));
CREATE INDEX ON entries USING gin (gloss gin_trgm_ops);
CREATE INDEX ON words USING gin (lemma gin_trgm_ops);
CREATE INDEX ON names USING gist (lemma gist_trgm_ops);
