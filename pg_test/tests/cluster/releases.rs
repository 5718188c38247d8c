//! What a release has stored stays usable, and removing the extension leaves nothing.

use std::process::Command;

use resource_model::plan::Attribute;
use resource_model::sample::RawSample;

use crate::support::{Sql, start};

/// Describes each object of the extension with its definition, privileges and comment.
pub const OBJECTS: &str = "
    SELECT concat_ws(' ', pg_describe_object(classid, objid, 0), pg_get_functiondef(p.oid), p.proacl,
                     pg_get_viewdef(c.oid), c.relacl,
                     ARRAY(SELECT description FROM pg_description
                           WHERE (classoid, objoid) = (classid, objid) ORDER BY objsubid))
    FROM pg_depend
    LEFT JOIN pg_proc p ON (classid, objid) = (p.tableoid, p.oid)
    LEFT JOIN pg_class c ON (classid, objid) = (c.tableoid, c.oid)
    WHERE deptype = 'e'
      AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'resource_estimator')
    ORDER BY 1";

/// Each fixture is a gzipped pg_dump of a database with samples, a model, and the table `recorded`:
/// what the release made of each sample, and what that model estimated for its plan. CPU time may
/// differ by 1%, because the rules of row flow are not a part of a model.
#[test]
fn every_released_format_opens_and_gives_its_recorded_estimates() {
    let (cluster, _client) = start(&[]);
    let fixtures: Vec<_> =
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures")).unwrap().collect();
    assert!(!fixtures.is_empty());
    for (number, fixture) in fixtures.into_iter().enumerate() {
        let database = format!("restored_{number}");
        cluster.connect("postgres").unwrap().run(&format!("CREATE DATABASE {database}"));
        let script = cluster.host().join("fixture.sql");
        std::fs::write(
            &script,
            pg_test::run(Command::new("gzip").arg("-dc").arg(fixture.unwrap().path())).unwrap(),
        )
        .unwrap();
        let mut psql = cluster.client_command("psql");
        pg_test::run(
            psql.args(["--no-psqlrc", "--set=ON_ERROR_STOP=1", &database, "--file"]).arg(script),
        )
        .unwrap();

        let mut client = cluster.connect(&database).unwrap();
        let recorded: i64 = client.value("SELECT count(*) FROM recorded");
        let matching: i64 = client.value(
            "SELECT count(*) FROM recorded r JOIN resource_estimator.query_samples q USING (sample_id), resource_estimator.sample_estimate(q.sample) e
             WHERE abs(e.cpu_ms - r.cpu_ms) <= 0.01 * r.cpu_ms AND abs(e.logical_reads - r.logical_reads) <= 1e-4 * (r.logical_reads + 1)
               AND r.operators = (SELECT string_agg(operator || ' ' || actual_rows, ', ' ORDER BY node_id) FROM resource_estimator.sample_operators(q.sample))",
        );
        assert!(recorded > 0 && matching == recorded, "{matching} of {recorded}");
        let restored: i64 = client.value("SELECT model_id FROM estimate_resources('SELECT 1')");
        assert!(
            restored > 0 && client.value::<i64>("SELECT resource_estimator.train()") > restored
        );
    }
}

#[test]
fn an_update_keeps_views_samples_and_models_and_matches_a_new_installation() {
    let (cluster, mut fresh) = start(&[]);
    fresh.run("CREATE DATABASE old");
    let mut old = cluster.connect("old").unwrap();
    old.run("CREATE EXTENSION resource_estimator VERSION '0.1.0'");
    old.run("SELECT resource_estimator.calibrate('1s')");
    // A view on each released function keeps the update from dropping it or changing its columns.
    let views = old.lines(
        "SELECT format('CREATE VIEW uses_%s AS SELECT f::text FROM %s.%I(%s) f', p.oid,
                       pronamespace::regnamespace, proname,
                       (SELECT string_agg('NULL::' || t::regtype, ', ') FROM unnest(proargtypes) t))
         FROM pg_proc p JOIN pg_depend ON objid = p.oid AND deptype = 'e'
         JOIN pg_extension e ON e.oid = refobjid
         WHERE extname = 'resource_estimator' AND prorettype <> 'trigger'::regtype",
    );
    assert_eq!(views.len(), 21);
    old.run(&views.join(";"));
    let state = "SELECT (SELECT count(*) || md5(string_agg(sample, '' ORDER BY sample_id))
                         FROM resource_estimator.query_samples)
                     || estimate_resources('SELECT * FROM generate_series(1, 1000) ORDER BY 1')";
    let before: String = old.value(state);
    assert_ne!(old.lines(OBJECTS), fresh.lines(OBJECTS));

    old.run("ALTER EXTENSION resource_estimator UPDATE");
    assert_eq!(old.lines(OBJECTS), fresh.lines(OBJECTS));
    assert_eq!(old.value::<String>(state), before);
    let kept: i64 = old.value("SELECT count(*) FROM pg_views WHERE viewname LIKE 'uses%'");
    assert_eq!(kept, 21);
}

#[test]
fn a_new_sample_holds_facts_and_no_guesses() {
    let (_cluster, mut client) = start(&[]);
    client.create_tables(2000);
    client.run(
        "SELECT resource_estimator.measure($$
             SELECT lower(name), sum(price) FROM items JOIN kinds ON kinds.id = kind
             WHERE note LIKE '%a%' AND items.id % 3 = 0 GROUP BY 1 ORDER BY 2$$)",
    );
    let bytes: Vec<u8> = client.value("SELECT sample FROM resource_estimator.query_samples");
    let facts = RawSample::from_bytes(&bytes).unwrap().facts;
    let guesses = |plan: &resource_model::plan::Plan| {
        let inferred = Attribute::ALL.iter().filter(|attribute| attribute.is_inferred());
        let is_set = |attribute| plan.nodes.iter().any(|node| node.has(attribute));
        inferred.filter(|&&attribute| is_set(attribute)).count()
    };
    assert_eq!(guesses(&facts.reported), 0);
    assert!(guesses(&facts.interpret()) > 0);
}

#[test]
fn a_sample_does_not_grow_with_a_values_list() {
    let (_cluster, mut client) = start(&[]);
    let mut run = |rows: usize| -> (i32, f64) {
        let query = format!("VALUES {}", vec!["(md5(random()::text))"; rows].join(","));
        client.run(&format!("SELECT resource_estimator.measure('{query}')"));
        (
            client.value("SELECT max(length(sample)) FROM resource_estimator.query_samples"),
            client.value(&format!("SELECT cpu_ms FROM estimate_resources('{query}')")),
        )
    };
    let ((short_bytes, short_ms), (long_bytes, long_ms)) = (run(200), run(20_000));
    assert!(long_bytes < short_bytes + 50, "{short_bytes} and {long_bytes} bytes");
    assert!((50.0..200.0).contains(&(long_ms / short_ms)), "{short_ms} and {long_ms} ms");
}

#[test]
fn drop_extension_leaves_nothing() {
    let (cluster, _client) = start(&[]);
    let mut client = cluster.connect("postgres").unwrap();
    let objects = "SELECT (SELECT count(*) FROM pg_class) + (SELECT count(*) FROM pg_proc) + (SELECT count(*) FROM pg_namespace)
        + (SELECT count(*) FROM pg_type) + (SELECT count(*) FROM pg_depend) + (SELECT count(*) FROM pg_init_privs)";
    let before: i64 = client.value(objects);
    client.run("CREATE EXTENSION resource_estimator; SELECT resource_estimator.calibrate('1s')");
    assert!(client.value::<i64>(objects) > before);
    client.run("DROP EXTENSION resource_estimator");
    assert_eq!(client.value::<i64>(objects), before);
}
