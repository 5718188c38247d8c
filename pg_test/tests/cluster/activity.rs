//! Tests the view `activity` and `explain_running()`.
//!
//! A statement is held at a known row by an advisory lock, so that no test depends on the machine's speed.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{JoinHandle, spawn};
use std::time::Duration;

use pg_test::Cluster;
use postgres::Client;
use postgres::error::SqlState;

use crate::slots::{HOLD, connect, queueing};
use crate::support::{PARALLEL, Sql, preloaded, start};

const ROWS: u32 = 100_000;
/// `gate(id, at)` waits for the advisory lock `at` when it gets to that row, and is always true.
const GATE: &str = "CREATE FUNCTION gate(id int, at int) RETURNS boolean LANGUAGE sql PARALLEL SAFE
    RETURN CASE WHEN id = at THEN pg_advisory_xact_lock_shared(at)::text = '' ELSE true END";
const NO_ROWS: &str =
    "SELECT count(*) = 0 FROM resource_estimator.activity WHERE pid <> pg_backend_pid()";

fn with_gates(settings: &[&str]) -> (Cluster, Client) {
    let (cluster, mut admin) =
        preloaded(&[&["max_parallel_workers_per_gather = 0"], settings].concat());
    admin.create_tables(ROWS);
    admin.run(GATE);
    (cluster, admin)
}

/// A statement that runs in another connection, and stops at the given rows.
struct Held {
    pid: i32,
    gates: Vec<u32>,
    outcome: JoinHandle<Result<Vec<String>, Option<SqlState>>>,
}

impl Held {
    /// Returns once the statement is published at its first gate.
    fn start(admin: &mut Client, mut client: Client, gates: &[u32], sql: &str) -> Self {
        gates.iter().for_each(|gate| admin.run(&format!("SELECT pg_advisory_lock({gate})")));
        let (pid, sql) = (client.value("SELECT pg_backend_pid()"), sql.to_owned());
        let outcome = spawn(move || {
            let messages = client.simple_query(&sql).map_err(|error| error.code().cloned())?;
            let first = |message: &postgres::SimpleQueryMessage| match message {
                postgres::SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
                _ => None,
            };
            Ok(messages.iter().filter_map(first).collect())
        });
        let held = Self { pid, gates: gates.to_vec(), outcome };
        held.shows(admin, "state = 'running'");
        held
    }

    /// Waits until the statement is at its next gate, with a row of which `condition` holds.
    fn shows(&self, reader: &mut Client, condition: &str) {
        reader.eventually(&format!(
            "SELECT EXISTS (SELECT FROM pg_locks WHERE objid = {} AND NOT granted)
                AND EXISTS (SELECT FROM resource_estimator.activity WHERE pid = {} AND {condition})",
            self.gates[0], self.pid
        ));
    }

    fn open_gate(&mut self, admin: &mut Client) {
        admin.run(&format!("SELECT pg_advisory_unlock({})", self.gates.remove(0)));
    }

    fn report(&self, reader: &mut Client) -> String {
        reader.lines(&format!("SELECT resource_estimator.explain_running({})", self.pid)).join("\n")
    }

    fn finish(self, admin: &mut Client) -> Result<Vec<String>, Option<SqlState>> {
        admin.run("SELECT pg_advisory_unlock_all()");
        self.outcome.join().unwrap()
    }
}

/// Checks the figures of a scan of `items` that is held at a quarter and at three quarters.
fn follows_a_scan(admin: &mut Client, client: Client) {
    let pages: f64 = admin.value("SELECT relpages::float8 FROM pg_class WHERE relname = 'items'");
    let sql =
        "SELECT count(note) FROM items WHERE gate(id, 1) AND gate(id, 25000) AND gate(id, 75000)";
    let mut held = Held::start(admin, client, &[1, 25_000, 75_000], sql);
    for id in [25_000, 75_000] {
        // From version 16 on, a table may end in empty pages.
        let block: f64 =
            admin.value(&format!("SELECT (ctid::text::point)[0] FROM items WHERE id = {id}"));
        let share = block / pages;
        held.open_gate(admin);
        held.shows(admin, &format!(
            "abs(logical_reads / {pages} - {share}) < 0.1 AND abs(estimated_logical_reads / {pages} - 1) < 0.3
             AND cpu_ms > 0 AND estimated_cpu_ms > cpu_ms AND remaining_ms > 0 AND progress BETWEEN 0 AND 1
             AND operator IN ('Seq Scan on items', 'Aggregate')"
        ));
        admin.eventually(&format!(
            "SELECT bool_or(abs(substring(line, 'Blocks read: ([0-9]+)%')::int - 100 * {share}) < 1) IS TRUE
             FROM resource_estimator.explain_running({}) line", held.pid
        ));
    }
    let report = held.report(admin);
    assert!(report.contains("-> Seq Scan on items") && report.contains("Progress: "), "{report}");
    assert_eq!(held.finish(admin), Ok(vec![ROWS.to_string()]));
    admin.eventually(NO_ROWS);
}

#[test]
fn a_statement_is_followed_whether_or_not_it_is_captured() {
    let (cluster, mut admin) = with_gates(&[]);
    follows_a_scan(&mut admin, connect(&cluster, "SET resource_estimator.track = none"));
    admin.run("SET resource_estimator.track = none; SELECT resource_estimator.reset_samples()");
    follows_a_scan(&mut admin, connect(&cluster, ""));
    // The meter still counts every row beneath the trampolines.
    admin.samples();
    assert_eq!(admin.operator_sum("Seq Scan", "actual_rows"), f64::from(ROWS));
}

#[test]
fn a_short_run_between_two_waits_is_noticed() {
    let (cluster, mut admin) = with_gates(&["resource_estimator.track = none"]);
    let gates: Vec<u32> = (0..10).map(|step| 1 + step * 10_000).collect();
    let conditions: Vec<String> = gates.iter().map(|at| format!("gate(id, {at})")).collect();
    let sql = format!("SELECT count(note) FROM items WHERE {}", conditions.join(" AND "));
    let mut held = Held::start(&mut admin, connect(&cluster, ""), &gates, &sql);
    for id in &gates[1..] {
        held.open_gate(&mut admin);
        let block: f64 =
            admin.value(&format!("SELECT (ctid::text::point)[0] FROM items WHERE id = {id}"));
        held.shows(&mut admin, &format!("logical_reads > {block}"));
    }
    assert_eq!(held.finish(&mut admin), Ok(vec![ROWS.to_string()]));
}

#[test]
fn a_standby_shows_its_statements() {
    let (primary, _admin) = with_gates(&[]);
    let standby = primary.standby().unwrap();
    // From version 17 on, a scan of pages that are not cached counts its reads ahead of its place.
    connect(&standby, "").run("SELECT count(note) FROM items");
    follows_a_scan(&mut connect(&standby, ""), connect(&standby, ""));
}

#[test]
fn an_estimate_that_is_far_too_low_is_revised_early() {
    let (cluster, mut admin) = with_gates(&[]);
    let sql = "SELECT count((SELECT note FROM items b WHERE b.id = a.id)) FROM items a
               WHERE id + kind - id - kind = 0 AND gate(id, 1) AND gate(id, 10000)";
    let first: f64 = admin
        .query_one("SELECT logical_reads FROM estimate_resources($1)", &[&sql])
        .unwrap()
        .get(0);
    let truth = 3.0 * f64::from(ROWS);
    assert!(first < truth / 20.0, "{first}");
    let mut held = Held::start(&mut admin, connect(&cluster, ""), &[1, 10_000], sql);
    held.open_gate(&mut admin);
    held.shows(&mut admin, &format!("estimated_logical_reads / {truth} BETWEEN 0.6 AND 1.6"));
    held.finish(&mut admin).unwrap();
}

#[test]
fn workers_count_once() {
    let (cluster, mut admin) = with_gates(&[]);
    let pages: f64 = admin.value("SELECT relpages::float8 FROM pg_class WHERE relname = 'items'");
    let settings = format!(
        "{PARALLEL}; SET max_parallel_workers_per_gather = 2; SET parallel_leader_participation = off"
    );
    // The first gate is in a worker, and the second in the leader once the workers have ended.
    let sql = "SELECT gate(n::int, 100000) FROM (SELECT count(note) AS n FROM items WHERE gate(id, 99000) OFFSET 0) s";
    let mut held = Held::start(&mut admin, connect(&cluster, &settings), &[99_000, 100_000], sql);
    let has_all_reads = format!("logical_reads / {pages} BETWEEN 0.9 AND 1.5 AND cpu_ms > 1");
    held.shows(&mut admin, &has_all_reads);
    assert_eq!(
        admin.value::<i64>(
            "SELECT count(*) FROM resource_estimator.activity WHERE pid <> pg_backend_pid()"
        ),
        1
    );
    held.open_gate(&mut admin);
    std::thread::sleep(Duration::from_millis(700));
    held.shows(&mut admin, &has_all_reads);
    held.finish(&mut admin).unwrap();
}

#[test]
fn progress_is_null_where_it_cannot_be_told() {
    let (cluster, mut admin) = with_gates(&[]);
    for (sql, condition) in [
        (
            "WITH RECURSIVE r (n) AS (VALUES (1) UNION ALL SELECT n + 1 FROM r) SELECT count(*) FROM r",
            "estimated_cpu_ms >= cpu_ms",
        ),
        ("DO 'BEGIN LOOP END LOOP; END'", "estimated_cpu_ms IS NULL"),
        (
            "SELECT count(*) FROM (SELECT generate_series(1, 1e12::bigint + (random() * 0)::int)) s",
            "estimated_cpu_ms >= cpu_ms",
        ),
    ] {
        let mut client = connect(&cluster, "");
        let pid: i32 = client.value("SELECT pg_backend_pid()");
        let outcome = spawn(move || client.fails(sql));
        let row = format!("FROM resource_estimator.activity WHERE pid = {pid}");
        admin.eventually(&format!("SELECT EXISTS (SELECT {row} AND cpu_ms > 300 AND {condition})"));
        assert!(
            admin.value::<bool>(&format!("SELECT progress IS NULL AND remaining_ms IS NULL {row}")),
            "{sql}"
        );
        admin.run(&format!("SELECT pg_cancel_backend({pid})"));
        assert_eq!(outcome.join().unwrap(), SqlState::QUERY_CANCELED);
        admin.eventually(NO_ROWS);
    }
}

#[test]
fn a_queued_statement_shows_its_estimate() {
    let (cluster, mut admin) = queueing(1);
    let mut holder = connect(&cluster, HOLD);
    let waiter = crate::slots::in_background(connect(&cluster, ""), crate::admission::HEAVY);
    admin.eventually(
        "SELECT count(*) = 1 FROM resource_estimator.activity JOIN pg_stat_activity a USING (pid)
         WHERE activity.state = 'queued' AND cpu_ms = 0 AND estimated_logical_reads > 100 AND progress IS NULL AND a.query ~ 'max'",
    );
    let report = admin.lines("SELECT resource_estimator.explain_running(pid) FROM resource_estimator.activity WHERE state = 'queued'");
    assert!(report.concat().contains("it is queued"), "{report:?}");
    holder.run("COMMIT");
    assert_eq!(waiter.join().unwrap(), None);
    admin.eventually(NO_ROWS);
}

#[test]
fn a_monitor_is_not_told_what_an_index_holds() {
    let (cluster, mut admin) = with_gates(&["enable_seqscan = off"]);
    admin.run(
        "CREATE TABLE patients WITH (autovacuum_enabled = off) AS
             SELECT i AS id, CASE WHEN i <= 777 THEN 0 ELSE i END AS ward FROM generate_series(1, 2000) i;
         CREATE INDEX ON patients (ward); CREATE ROLE monitor IN ROLE pg_read_all_stats",
    );
    let query = "SELECT count(*) FROM patients WHERE ward = 0 AND gate(id, 5) AND gate(id, 9)";
    let client = connect(&cluster, "SET enable_indexscan = off");
    let mut held = Held::start(&mut admin, client, &[5, 9], query);
    held.open_gate(&mut admin);
    held.shows(&mut admin, "estimated_logical_reads > 0");
    let tells = |reader: &mut Client| {
        let report = held.report(reader);
        let (figures, _) =
            report.lines().find_map(|line| line.split_once("-> Bitmap Index Scan")).unwrap();
        figures.trim_end_matches([' ', '*']).ends_with("777")
    };
    assert!(tells(&mut admin));
    assert!(!tells(&mut connect(&cluster, "SET ROLE monitor")));
    held.finish(&mut admin).unwrap();
}

#[test]
fn who_sees_what_follows_pg_stat_activity() {
    let (cluster, mut admin) = with_gates(&["compute_query_id = on"]);
    admin.run("CREATE ROLE ann LOGIN; CREATE ROLE bob; CREATE ROLE friend IN ROLE ann; CREATE ROLE monitor IN ROLE pg_read_all_stats; GRANT SELECT ON items TO ann");
    let ann = cluster.config("test").user("ann").connect(postgres::NoTls).unwrap();
    let held = Held::start(&mut admin, ann, &[5], "SELECT count(*) FROM items WHERE gate(id, 5)");
    for (role, sees) in [("ann", true), ("friend", true), ("monitor", true), ("bob", false)] {
        let mut reader = connect(&cluster, &format!("SET ROLE {role}"));
        let row = reader.query_one(
            "SELECT a.state IS NOT NULL, a.query_id IS NOT DISTINCT FROM r.queryid,
                    num_nonnulls(r.queryid, r.state, cpu_ms, logical_reads, estimated_cpu_ms, progress, operator)
             FROM resource_estimator.activity r JOIN pg_stat_activity a USING (pid) WHERE pid = $1",
            &[&held.pid],
        ).unwrap();
        assert_eq!(
            (row.get(0), row.get(1), row.get::<_, i32>(2) > 0),
            (sees, true, sees),
            "{role}"
        );
        let report = reader
            .batch_execute(&format!("SELECT resource_estimator.explain_running({})", held.pid));
        assert_eq!(
            report.err().map(|error| error.code().cloned()),
            (!sees).then_some(Some(SqlState::INSUFFICIENT_PRIVILEGE))
        );
    }
    held.finish(&mut admin).unwrap();
    assert!(admin.lines("SELECT resource_estimator.explain_running(0)").is_empty());
}

#[test]
fn a_plan_that_is_too_large_is_shown_in_part() {
    let (cluster, mut admin) = with_gates(&[]);
    let members =
        vec!["SELECT id FROM kinds WHERE gate(id, 1) AND gate(id, 2)"; 600].join(" UNION ALL ");
    let mut held = Held::start(
        &mut admin,
        connect(&cluster, "SET jit = off"),
        &[1, 2],
        &format!("SELECT count(*) FROM ({members}) s"),
    );
    held.open_gate(&mut admin);
    admin.eventually(&format!(
        "SELECT bool_or(line ~ 'shown in part') FROM resource_estimator.explain_running({}) line",
        held.pid
    ));
    assert!((200..600).contains(&held.report(&mut admin).matches("Seq Scan on kinds").count()));
    assert_eq!(held.finish(&mut admin), Ok(vec!["60000".to_owned()]));
}

#[test]
fn a_cursor_goes_on_after_other_statements_were_counted() {
    let (cluster, mut admin) = with_gates(&[]);
    let sql = "BEGIN; DECLARE c CURSOR FOR SELECT id FROM items JOIN kinds USING (id) WHERE gate(id, 3) ORDER BY id;
               FETCH 5 c; SELECT count(*) FROM items WHERE gate(id, 7); FETCH 2 c; COMMIT";
    let mut held = Held::start(&mut admin, connect(&cluster, ""), &[3, 7], sql);
    held.open_gate(&mut admin);
    held.shows(&mut admin, "operator ~ 'Scan'");
    assert_eq!(held.finish(&mut admin).unwrap(), ["1", "2", "3", "4", "5", "100000", "6", "7"]);
}

#[test]
fn without_preloading_or_track_activities_nothing_is_shown() {
    let (_cluster, mut client) = start(&[]);
    assert_eq!(
        client.fails("TABLE resource_estimator.activity"),
        SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE
    );
    let (_cluster, mut client) = preloaded(&[]);
    let own_rows = "SELECT (SELECT count(*) FROM resource_estimator.activity WHERE slept IS NOT NULL) FROM pg_sleep(0.3) slept";
    assert_eq!(client.value::<i64>(own_rows), 1);
    client.run("SET track_activities = off; SET resource_estimator.cancel_cpu_ms = '1h'");
    assert_eq!(client.value::<i64>(own_rows), 0);
}

#[test]
fn statements_start_end_and_are_killed_while_others_read() {
    let (cluster, mut admin) = preloaded(&["max_worker_processes = 16"]);
    admin.create_tables(30_000);
    let statements = [
        "SELECT count(*)::text FROM items a JOIN items b USING (kind) WHERE a.id < 3000",
        "SELECT md5(string_agg(note, '' ORDER BY note)) FROM items, generate_series(1, 5)",
        "SELECT sum((SELECT max(price) FROM items b WHERE b.kind = a.kind))::text FROM items a WHERE id < 300",
        "SELECT count(pg_sleep(0.01))::text FROM kinds WHERE id < 15",
    ];
    let expected = statements.map(|sql| admin.lines(sql));
    let is_over = AtomicBool::new(false);
    let (completed, rows_seen) = std::thread::scope(|scope| {
        let (cluster, is_over, expected) = (&cluster, &is_over, &expected);
        let run = move |number: usize| {
            let mut completed = 0;
            while !is_over.load(Relaxed) {
                let settings = [
                    PARALLEL,
                    "SET resource_estimator.track = none",
                    "SET resource_estimator.cancel_cpu_ms = 60",
                ][number % 3];
                let mut client =
                    connect(cluster, &format!("{settings}; SET application_name = victim"));
                for at in (0..statements.len()).cycle().skip(number).take(12) {
                    let error = match client.query_one(statements[at], &[]) {
                        Ok(row) => {
                            assert_eq!(row.get::<_, String>(0), expected[at][0]);
                            completed += 1;
                            continue;
                        }
                        Err(error) => error,
                    };
                    let allowed = [
                        SqlState::QUERY_CANCELED,
                        SqlState::ADMIN_SHUTDOWN,
                        crate::admission::REFUSED,
                        SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE,
                    ];
                    assert!(error.code().is_none_or(|code| allowed.contains(code)), "{error:?}");
                    if client.is_closed() || is_over.load(Relaxed) {
                        break;
                    }
                }
            }
            completed
        };
        let read = move || {
            let (mut reader, mut rows_seen) = (connect(cluster, ""), 0);
            while !is_over.load(Relaxed) {
                let rows = reader.lines(
                    "SELECT (progress BETWEEN 0 AND 1 AND remaining_ms >= 0 AND estimated_cpu_ms >= cpu_ms) IS NOT FALSE,
                            (SELECT count(*) FROM resource_estimator.explain_running(pid))
                     FROM resource_estimator.activity",
                );
                assert!(rows.iter().all(|is_sane| is_sane == "t"));
                rows_seen += rows.len();
            }
            rows_seen
        };
        let clients: Vec<_> = (0..9).map(|number| scope.spawn(move || run(number))).collect();
        let readers = [scope.spawn(read), scope.spawn(read)];
        for signal in ["cancel", "terminate"].iter().cycle().take(80) {
            admin.run(&format!(
                "SELECT pg_sleep(0.1), (SELECT pg_{signal}_backend(pid) FROM (SELECT pid FROM pg_stat_activity
                 WHERE application_name = 'victim' AND state = 'active' AND query !~ '^SET' ORDER BY random() LIMIT 1) s)"
            ));
        }
        is_over.store(true, Relaxed);
        let sum = |handles: Vec<std::thread::ScopedJoinHandle<usize>>| {
            handles.into_iter().map(|own| own.join().unwrap()).sum::<usize>()
        };
        (sum(clients), sum(readers.into()))
    });
    assert!(completed > 0 && rows_seen > 0, "{completed} {rows_seen}");
    assert!(!cluster.log().contains("terminated by signal"), "{}", cluster.log());
    admin.eventually(NO_ROWS);

    // No plan slot has been lost: all 64 can be taken. The reader is not watched, as it would take one
    // whenever it is slow.
    admin.run(&format!("{GATE}; SET resource_estimator.track = none; SET track_activities = off"));
    let hold = |_| {
        Held::start(
            &mut admin,
            connect(&cluster, ""),
            &[1],
            "SELECT count(*) FROM kinds WHERE gate(id, 1)",
        )
    };
    let all: Vec<Held> = (0..65).map(hold).collect();
    admin.eventually(
        "SELECT count(DISTINCT pid) = 65 AND count(*) FILTER (WHERE line ~ 'all plan slots are taken') = 1
         FROM resource_estimator.activity, resource_estimator.explain_running(pid) line",
    );
    all.into_iter()
        .for_each(|held| assert_eq!(held.finish(&mut admin), Ok(vec!["100".to_owned()])));
}
