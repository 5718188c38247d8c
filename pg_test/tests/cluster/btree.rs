//! Estimates of the reads of B-tree scans whose returned rows do not tell them.

use crate::outcome::Outcome;
use crate::support::{Sql, start};

#[test]
fn the_rows_of_a_partial_index_may_lie_together() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE mails AS
             SELECT i AS id, i > 140000 AS is_new, i % 15 = 0 AS is_spam, i * 7919 % 50 AS box, md5(i::text) AS body
             FROM generate_series(1, 150000) i;
         CREATE INDEX ON mails (box) WHERE is_new; CREATE INDEX ON mails (box, body) WHERE is_spam;
         SET enable_seqscan = off",
    );
    client.run("VACUUM ANALYZE mails");
    for query in [
        "SELECT * FROM mails WHERE is_new",
        "SELECT * FROM mails WHERE is_new AND box < 20",
        "SELECT * FROM mails WHERE is_spam",
        "SELECT count(*) FROM mails WHERE is_spam",
    ] {
        Outcome::of(&mut client, query).assert_near();
    }
}
