//! The tables and the checks that the tests of row counts share.

use postgres::Client;
use resource_model::{Counter, Model};

use crate::support::{Sql, measured};

/// Creates `parcels`, which ANALYZE reads whole, and `routes`. Half of the parcels are on the first
/// twenty routes, and no parcel is on the second half of them.
pub fn create_tables(client: &mut Client) {
    client.run(
        "CREATE TYPE size AS ENUM ('small', 'large');
         CREATE TABLE routes AS SELECT i AS id, md5(i::text) AS name FROM generate_series(1, 20000) i;
         CREATE TABLE parcels AS
             SELECT i AS id, 1 + i * 7919 % CASE WHEN i % 2 = 0 THEN 20 ELSE 9973 END AS route,
                    CASE WHEN i % 10 < 7 THEN 'Sent' WHEN i % 10 < 9 THEN 'Held' END::varchar(9) AS state,
                    CASE WHEN i % 5 = 0 THEN 'small' ELSE 'large' END::size AS size,
                    date '2020-01-01' + i % 1461 AS sent_on, i % 3 AS tries
             FROM generate_series(1, 24000) i;
         ALTER TABLE routes ADD PRIMARY KEY (id); CREATE INDEX ON parcels (route)",
    );
    client.run("VACUUM ANALYZE");
}

/// Returns the rows that an untrained model expects of a query, and those that it has.
pub fn top_rows(client: &mut Client, query: &str) -> (f64, f64) {
    let sample = measured(client, query);
    let expected = Model::nominal().estimate(&sample.plan).operators[0].flow.rows;
    (expected, sample.measurements[0].counters.get(Counter::Rows))
}

/// Checks that an untrained model expects a query's rows to within 1.5×.
pub fn assert_rows_near(client: &mut Client, query: &str) {
    let (expected, actual) = top_rows(client, query);
    assert!((0.67..1.5).contains(&(expected / actual)), "{query:.200}: {expected}, {actual}");
}
