//! Statements as pg_stat_statements and client drivers write them.

use postgres::Client;
use postgres::error::SqlState;

use crate::support::{Sql, start};

fn reads(client: &mut Client, text: &str, params: Option<&[&str]>) -> f64 {
    let row = match params {
        Some(params) => client
            .query_one("SELECT logical_reads FROM estimate_resources($1, $2)", &[&text, &params]),
        None => client.query_one("SELECT logical_reads FROM estimate_resources($1)", &[&text]),
    };
    row.unwrap_or_else(|error| panic!("{text}\n{error:?}")).get(0)
}

#[test]
fn what_pg_stat_statements_keeps_is_estimated() {
    let (_cluster, mut client) = start(&["shared_preload_libraries = 'pg_stat_statements'"]);
    client.create_tables(1000);
    client.run("CREATE EXTENSION pg_stat_statements; CREATE TABLE log (at timestamptz, doc jsonb)");
    let statements = [
        "SELECT count(1), sum(CASE WHEN kind > 3 THEN 1 ELSE 0 END) FROM items",
        "SELECT * FROM log WHERE at > now() - interval '3 days'",
        "SELECT * FROM log WHERE at > now() - interval '3' hour AND at::date <> date '2020-02-02'",
        "SELECT * FROM log WHERE at < timestamp with time zone '2020-02-02' OR at::date > current_date - 7",
        "SELECT extract(year FROM at), count(*) FROM log GROUP BY 1",
        "SELECT date_trunc('day', at), count(*) FROM log GROUP BY date_trunc('day', at)",
        "SELECT kind % 3, count(*) FROM items GROUP BY kind % 3 ORDER BY kind % 3",
        "SELECT jsonb_build_object('k', kind, 'n', 1), concat(note, '-', 2) FROM items",
        "SELECT doc -> 'a' ->> 0 FROM log WHERE doc ? 'b'",
        "SELECT * FROM items WHERE id IN (1, 2, 3, 4) AND kind NOT IN (5, 6, 7)",
        "SELECT * FROM items JOIN (VALUES (1), (2)) v (id) USING (id)",
        "SELECT * FROM generate_series(1, 5) n, unnest(ARRAY[1, 2]) u WHERE n = u AND 1 + 1 = 2",
        "SELECT 1 UNION ALL SELECT id FROM items",
        "PREPARE by_ids (int[]) AS SELECT * FROM items WHERE id = ANY ($1); EXECUTE by_ids('{1}')",
        "UPDATE items SET price = price * 1.5 + 2 * 3 WHERE id = 3",
    ];
    for statement in statements {
        client.run("SELECT pg_stat_statements_reset()");
        client.run(statement);
        let kept =
            client.lines("SELECT query FROM pg_stat_statements WHERE query !~ 'pg_stat|^EXECUTE'");
        assert!(
            !kept.is_empty() && kept.iter().all(|text| text.contains('$')),
            "{statement}: {kept:?}"
        );
        kept.iter().for_each(|text| assert!(reads(&mut client, text, None) >= 0.0));
    }
}

#[test]
fn a_drivers_placeholder_is_a_parameter() {
    let (_cluster, mut client) = start(&[]);
    client.create_tables(20_000);
    let numbered = "SELECT * FROM items WHERE id = $1 AND note <> '? %s :id @id'";
    let expected = [None, Some(&["7"][..])].map(|params| reads(&mut client, numbered, params));
    for placeholder in ["?", "%s", "%(id)s", ":id", "@id"] {
        for text in [numbered.replace("$1", placeholder), numbered.replace(" $1", placeholder)] {
            assert_eq!(
                [None, Some(&["7"][..])].map(|params| reads(&mut client, &text, params)),
                expected,
                "{text}"
            );
        }
    }
    // Each of these signs is also SQL.
    let operators = "SELECT @kind, id %kind, (ARRAY[1])[1:kind], '{}'::jsonb ? note FROM items";
    assert!(reads(&mut client, operators, Some(&[])) > 100.0);
}

#[test]
fn copy_is_estimated_as_its_query() {
    let (_cluster, mut client) = start(&[]);
    client.create_tables(5000);
    let expected = reads(&mut client, "SELECT id, note FROM items", None);
    for text in [
        "COPY items (id, note) TO STDOUT",
        "COPY (SELECT id, note FROM items) TO STDOUT (FORMAT csv)",
    ] {
        assert_eq!(reads(&mut client, text, None), expected, "{text}");
    }
    assert_eq!(
        client.fails("SELECT estimate_resources('COPY items FROM STDIN')"),
        SqlState::FEATURE_NOT_SUPPORTED
    );
}

#[test]
fn text_that_cannot_be_mended_keeps_the_servers_error() {
    let (_cluster, mut client) = start(&[]);
    client.create_tables(10);
    for (text, code) in [
        ("SELECT * FROM missing WHERE id = ?", SqlState::UNDEFINED_TABLE),
        ("SELECT missing($1, $2) FROM items", SqlState::UNDEFINED_FUNCTION),
        ("SELECT missing FROM items WHERE id = :id", SqlState::UNDEFINED_COLUMN),
        ("SELECT * FROM items WHERE $1 $2", SqlState::SYNTAX_ERROR),
        ("SELECT 'é $1", SqlState::SYNTAX_ERROR),
        ("SELECT $0", SqlState::UNDEFINED_PARAMETER),
    ] {
        assert_eq!(
            client.fails(&format!("SELECT estimate_resources($q${text}$q$)")),
            code,
            "{text}"
        );
    }
}
