//! Creates the synthetic tables: a wide and a narrow one of each size, and a few for special
//! purposes.
//!
//! The row counts and the numbers of distinct values inside the SQL are guessed, and only shape the
//! data. The statements in `workload` and `sql_generator` are written to match them.

use std::time::{Duration, Instant};

use crate::error::Result;
use crate::pg::ffi::spi;
use crate::pg::statement;

/// The sizes of the tables, which are created in this order for as long as the time allows. Each
/// must be a product of twos and fives, for the sake of the column `shuffled`. Guessed.
const TABLE_ROWS: [u64; 8] = [50, 500, 4_000, 20_000, 80_000, 250_000, 800_000, 2_500_000];
/// A wide table of up to this many rows also has indexes on texts, which are slow to build. Guessed.
pub const MAX_TEXT_INDEXED_ROWS: u64 = 250_000;
/// This many sizes are created however short the time. Guessed.
const MIN_SIZES: usize = 2;

/// A table's loading time for each row is predicted as that of the previous size times a factor.
/// Up to `SMALL_TABLE_ROWS` the factor is lower, because the previous time was mostly overhead.
/// Guessed.
const SMALL_TABLE_ROWS: u64 = 20_000;
const SMALL_TABLE_TIME_FACTOR: f64 = 0.5;
const LARGE_TABLE_TIME_FACTOR: f64 = 1.1;

/// Creates the tables within about `time`, and returns the sizes that there was time for.
pub fn create(time: Duration) -> Result<Vec<u64>> {
    let started = Instant::now();
    create_special_tables()?;
    let mut sizes = Vec::new();
    let mut time_per_row = Duration::ZERO;
    for rows in TABLE_ROWS {
        let factor = if rows <= SMALL_TABLE_ROWS {
            SMALL_TABLE_TIME_FACTOR
        } else {
            LARGE_TABLE_TIME_FACTOR
        };
        let expected = time_per_row.mul_f64(rows as f64 * factor);
        if sizes.len() >= MIN_SIZES && started.elapsed() + expected > time {
            break;
        }
        let before = Instant::now();
        create_pair(rows)?;
        time_per_row = before.elapsed().div_f64(rows as f64);
        sizes.push(rows);
    }
    Ok(sizes)
}

/// Creates the wide and the narrow table of one size. The column `id` follows the physical order,
/// `loose` does so roughly, and `shuffled` not at all. `few` has 10 distinct values, `some_` has
/// 200, and `many` has a tenth as many as there are rows. So has `parent`, whose equal values lie
/// together. `kind` is a short text, a few of whose values are far more common than the rest.
fn create_pair(rows: u64) -> Result<()> {
    let random = |salt: u32, values: u64| {
        format!("((hashint4extended(i, {salt}) & 2147483647) % {values})::int")
    };
    // This polynomial permutes the keys, because every size is a product of twos and fives. Without
    // its square term, neighbouring keys would lie a fixed stride apart, on pages that have just
    // been read.
    let shuffled = format!("((i * 7910::bigint + 618033) * i % {rows} + 1)::int");
    let keys = format!(
        "i AS id, {shuffled} AS shuffled, {} AS few, {} AS many, (i + 9) / 10 AS parent",
        random(1, 10),
        random(2, rows / 10) + " + 1",
    );
    let amount = format!("({} / 100.0)::numeric(12, 2) AS amount", random(3, 1_000_000));
    let wide = format!(
        "SELECT {keys}, (i / 2 + {loose})::int AS loose, {some} AS some_, {score} / 1e6::float8 AS score,
                date '2020-01-01' + {day} AS day, timestamptz '2020-01-01' + i * interval '1 min' AS at, {amount},
                ({rate} / 100.0)::numeric(4, 2) AS rate, ('code-' || {code})::char(12) AS code, md5(i::text) AS name,
                left('kind of row', 1 + 10 / (1 + {kind})) AS kind, repeat('lorem ipsum ', 1 + i % 7) || {word} || ' dolor' AS note, {last} AS last_
         FROM generate_series(1, {rows}) i",
        loose = random(4, rows / 2),
        some = random(5, 200),
        rate = random(6, 100),
        score = random(7, 1_000_000),
        code = random(8, 25),
        day = random(9, 2000),
        word = random(10, 1000),
        last = random(11, 1000),
        kind = random(12, 12),
    );
    statement::load_frozen(&format!("wide_{rows}"), &wide)?;
    statement::load_frozen(
        &format!("narrow_{rows}"),
        &format!("SELECT {keys}, {amount} FROM generate_series(1, {rows}) i"),
    )?;
    if rows <= MAX_TEXT_INDEXED_ROWS {
        spi::run_generated(&format!(
            "CREATE UNIQUE INDEX ON wide_{rows} (name); CREATE UNIQUE INDEX ON wide_{rows} (kind, last_, id)"
        ));
    }
    spi::run_generated(&format!(
        "CREATE UNIQUE INDEX ON wide_{rows} (id); CREATE UNIQUE INDEX ON wide_{rows} (shuffled);
         CREATE INDEX ON wide_{rows} (loose); CREATE INDEX ON wide_{rows} (many); CREATE INDEX ON wide_{rows} (some_);
         CREATE UNIQUE INDEX ON narrow_{rows} (id); CREATE UNIQUE INDEX ON narrow_{rows} (shuffled);
         CREATE INDEX ON narrow_{rows} (many); CREATE INDEX ON narrow_{rows} (shuffled, amount);
         CREATE INDEX ON narrow_{rows} (parent); CREATE INDEX ON wide_{rows} (parent);
         ANALYZE wide_{rows}, narrow_{rows}"
    ));
    Ok(())
}

/// Creates the tables of fixed size. `documents` has arrays and jsonb, `articles` has long rows,
/// `toasted` has values that are stored out of line, and `shapes` has indexes that are not B-trees.
/// Writes go to `plain`, which has no index, `keyed`, which has one, and `guarded`, which has three
/// and a foreign key. A delete from `folders` cascades to `files` through an index, and one from
/// `topics` to `remarks` without.
fn create_special_tables() -> Result<()> {
    statement::load_frozen(
        "documents",
        "SELECT i AS id, ARRAY[i % 50, i % 7 + 100, i % 400 + 200] AS tags, md5(i::text) AS name,
                jsonb_build_object('kind', i % 20, 'name', md5(i::text), 'size', i % 1000, 'flag', i % 2 = 0) AS body
         FROM generate_series(1, 4000) i",
    )?;
    statement::load_frozen(
        "articles",
        "SELECT i AS id, hashint4(i) AS rank, repeat(md5(i::text), 15 + i % 20) AS body FROM generate_series(1, 6000) i",
    )?;
    statement::load_frozen(
        "toasted",
        "SELECT i AS id, body, jsonb_build_object('id', i, 'body', body) AS document
         FROM generate_series(1, 150) i,
              LATERAL (SELECT string_agg(md5((i * j)::text), '') AS body FROM generate_series(1, 150 + i % 5 * 30) j) b",
    )?;
    statement::load_frozen(
        "shapes",
        "SELECT i AS id, point(abs(hashint4(i)) % 1000, abs(hashint4(-i)) % 1000) AS spot, int4range(i, i + 5) AS span,
                terms, terms AS hashed
         FROM generate_series(1, 6000) i,
              array_to_tsvector(ARRAY['w' || i % 7, 'w' || i % 50, 'w' || i % 311, 'w' || i % 1999]) terms",
    )?;
    spi::run_generated(
        "CREATE INDEX ON documents USING gin (tags); CREATE INDEX ON documents USING hash (name);
         CREATE INDEX ON documents (name); CREATE UNIQUE INDEX ON documents (id); CREATE UNIQUE INDEX ON articles (id);
         CREATE INDEX ON shapes USING gist (spot); CREATE INDEX ON shapes USING spgist (span);
         CREATE INDEX ON shapes USING gin (terms); CREATE INDEX ON shapes USING gist (hashed);
         CREATE INDEX ON shapes USING brin (id);

         CREATE TABLE owners AS SELECT i AS id FROM generate_series(0, 4999) i; ALTER TABLE owners ADD PRIMARY KEY (id);
         CREATE TABLE plain (id int, few int, many int, amount numeric(12, 2), name text);
         CREATE TABLE keyed AS TABLE plain; CREATE TABLE guarded AS TABLE plain;
         CREATE INDEX ON keyed (id);
         CREATE INDEX ON guarded (id); CREATE INDEX ON guarded (many); CREATE INDEX ON guarded (name);
         ALTER TABLE guarded ADD FOREIGN KEY (few) REFERENCES owners;
         CREATE TABLE folders AS SELECT generate_series(1, 5000) AS id; ALTER TABLE folders ADD PRIMARY KEY (id);
         CREATE TABLE files AS SELECT i % 5000 + 1 AS folder FROM generate_series(1, 15000) i;
         CREATE INDEX ON files (folder); ALTER TABLE files ADD FOREIGN KEY (folder) REFERENCES folders ON DELETE CASCADE;
         CREATE TABLE topics AS TABLE folders; ALTER TABLE topics ADD PRIMARY KEY (id);
         CREATE TABLE remarks AS SELECT i AS id, 3 * i AS topic FROM generate_series(1, 1500) i;
         ALTER TABLE remarks ADD FOREIGN KEY (topic) REFERENCES topics ON DELETE CASCADE;
         ANALYZE shapes, folders, files, topics, remarks, documents, articles, toasted, owners",
    );
    refill_written();
    Ok(())
}

/// Gives the tables that most writes go to their first rows. Writes leave dead rows, which no VACUUM can
/// remove during the calibration. The models would learn that any large table which is not all-visible has them.
pub fn refill_written() {
    spi::run_generated(
        "TRUNCATE plain, keyed, guarded;
         INSERT INTO plain SELECT i, i % 10, i % 997, i, md5(i::text) FROM generate_series(1, 5000) i;
         INSERT INTO keyed TABLE plain; INSERT INTO guarded TABLE plain;
         ANALYZE plain, keyed, guarded",
    );
}
