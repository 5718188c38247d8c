//! Tests capture, limits and the queue as applications connect: by the extended protocol, and
//! through a pool.

use pg_test::Cluster;
use pg_test::pooler::Pooler;
use postgres::NoTls;
use postgres::error::SqlState;

use crate::admission::{HEAVY, LIGHT, LIMIT, REFUSED};
use crate::slots::{HOLD, SLOTS_HELD, await_waiters, connect, in_background, queueing};
use crate::support::{Sql, preloaded};

/// Sends the statements in one pipeline, as named statements, and returns pgbench's outcome.
fn pipeline(cluster: &Cluster, statements: &[&str]) -> anyhow::Result<String> {
    let script = cluster.host().join("pipeline.sql");
    std::fs::write(
        &script,
        format!("\\startpipeline\n{};\n\\endpipeline\n", statements.join(";\n")),
    )?;
    let mut pgbench = cluster.client_command("pgbench");
    pg_test::run(pgbench.args(["-n", "-M", "prepared", "-t", "1", "-f"]).arg(script).arg("test"))
}

#[test]
fn each_execution_gives_one_sample() {
    let (cluster, mut client) = preloaded(&[]);
    client.create_tables(1000);
    client.samples_from(&[]);
    let named = client.prepare("SELECT * FROM items WHERE kind = $1").unwrap();
    for kind in 0..8 {
        assert_eq!(client.query(&named, &[&kind]).unwrap().len(), 10);
    }
    assert_eq!((client.samples(), client.operator_sum("Output", "actual_rows")), (8, 80.0));

    client.samples_from(&[]);
    let mut transaction = client.transaction().unwrap();
    let portal = transaction.bind("TABLE items", &[]).unwrap();
    for _ in 0..3 {
        assert_eq!(transaction.query_portal(&portal, 100).unwrap().len(), 100);
    }
    transaction.commit().unwrap();
    assert_eq!((client.samples(), client.operator_sum("Seq Scan", "actual_rows")), (1, 300.0));

    client.samples_from(&[]);
    pipeline(&cluster, &[HEAVY, LIGHT, "UPDATE items SET note = '' WHERE id = 1"]).unwrap();
    assert_eq!(client.samples(), 3);
}

#[test]
fn a_limit_holds_for_portals_and_pipelines() {
    let (cluster, mut client) = preloaded(&[]);
    client.create_tables(50_000);
    client.run(&LIMIT.replace("SET ", "ALTER DATABASE test SET "));
    let mut limited = cluster.connect("test").unwrap();
    let named = limited.prepare("SELECT max(note) FROM items WHERE id <= $1").unwrap();
    limited.query(&named, &[&10]).unwrap();
    assert_eq!(limited.query(&named, &[&50_000]).unwrap_err().code(), Some(&REFUSED));
    let refusal = limited.transaction().unwrap().bind("TABLE items", &[]).err().unwrap();
    assert_eq!(refusal.code(), Some(&REFUSED));

    pipeline(&cluster, &[LIGHT, LIGHT]).unwrap();
    let error = pipeline(&cluster, &["DELETE FROM kinds", HEAVY, LIGHT]).unwrap_err();
    assert!(error.to_string().contains("over the limit"), "{error}");
    assert_eq!(client.value::<i64>("SELECT count(*) FROM kinds"), 100);
}

#[test]
fn a_portal_holds_its_slot_until_its_last_row() {
    let (cluster, mut admin) = queueing(1);
    let mut client = connect(&cluster, "");
    let mut transaction = client.transaction().unwrap();
    let portal = transaction.bind("TABLE items", &[]).unwrap();
    for (rows, slots) in [(30_000, 1), (30_000, 0), (0, 0)] {
        transaction.query_portal(&portal, rows).unwrap();
        assert_eq!(admin.value::<i64>(SLOTS_HELD), slots);
    }
    let finished = transaction.bind(HEAVY, &[]).unwrap();
    transaction.query_portal(&finished, 0).unwrap();
    assert_eq!(admin.value::<i64>(SLOTS_HELD), 0);
    // A cursor that can be rewound could run again.
    transaction.batch_execute("DECLARE c SCROLL CURSOR FOR TABLE items; MOVE ALL c").unwrap();
    assert_eq!(admin.value::<i64>(SLOTS_HELD), 1);
    std::thread::scope(|scope| {
        let waiter = scope.spawn(|| pipeline(&cluster, &[LIGHT, HEAVY, HEAVY]));
        await_waiters(&mut admin, 1);
        transaction.commit().unwrap();
        waiter.join().unwrap().unwrap();
    });
    assert!(!cluster.log().contains("WARNING"), "{}", cluster.log());
}

#[test]
fn capture_and_the_queue_work_through_a_pool() {
    let (cluster, mut admin) = queueing(1);
    let pooler = Pooler::start(&cluster, "postgres", 2).unwrap();
    let pooled = || pooler.config("postgres", "test").connect(NoTls).unwrap();
    admin.samples_from(&[]);
    for mut client in [(); 5].map(|()| pooled()) {
        assert_eq!(client.query_typed(LIGHT, &[]).unwrap().len(), 1);
    }
    assert_eq!(admin.samples(), 5);

    let mut holder = pooled();
    holder.run(HOLD);
    let waiters = [(); 3].map(|()| in_background(pooled(), HEAVY));
    await_waiters(&mut admin, 1);
    holder.run("COMMIT");
    assert_eq!(waiters.map(|waiter| waiter.join().unwrap()), [None, None, None]);
    assert_eq!(admin.value::<i64>(SLOTS_HELD), 0);
}

/// This follows the guide's recipe for pools that log in as one role and then SET ROLE.
#[test]
fn limits_apply_under_set_role_in_a_pool() {
    let (cluster, mut admin) =
        preloaded(&["resource_estimator.over_limit_low_confidence = reject"]);
    admin.create_tables(50_000);
    admin.run(
        "CREATE ROLE web; CREATE ROLE authenticator LOGIN NOINHERIT IN ROLE web; GRANT SELECT ON items TO web;
         ALTER ROLE authenticator SET resource_estimator.max_logical_reads = 5000;
         GRANT SET ON PARAMETER resource_estimator.max_logical_reads TO authenticator",
    );
    let pooler = Pooler::start(&cluster, "authenticator", 1).unwrap();
    let mut client = pooler.config("authenticator", "test").connect(NoTls).unwrap();
    let tighter = "SET LOCAL resource_estimator.max_logical_reads = 100; SET LOCAL ROLE web";
    assert_eq!(client.fails(&format!("{tighter}; {HEAVY}")), REFUSED);
    assert_eq!(
        client.fails(&format!("{tighter}; SET resource_estimator.max_logical_reads = -1")),
        SqlState::INSUFFICIENT_PRIVILEGE
    );
    // The next transaction on the same server connection has only the login role's limit.
    client.run(&format!("SET LOCAL ROLE web; {HEAVY}"));
    let heavier = [HEAVY; 12].join(" UNION ALL ");
    assert_eq!(client.fails(&format!("SET LOCAL ROLE web; {heavier}")), REFUSED);
}
