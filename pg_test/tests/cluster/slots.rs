//! Tests `over_limit = queue`, where a heavy statement waits for one of `queue_slots`.

use std::thread::{JoinHandle, spawn};

use pg_test::Cluster;
use postgres::Client;
use postgres::error::SqlState;

use crate::support::{PARALLEL, Sql, preloaded};

const HEAVY: &str = "SELECT max(note) FROM items";
/// Takes a slot and keeps it, as an open cursor does.
pub const HOLD: &str = "BEGIN; DECLARE held CURSOR FOR TABLE items";
pub const SLOTS_HELD: &str =
    "SELECT count(*) FROM pg_locks WHERE locktype = 'userlock' AND granted AND objid > 0";

pub fn queueing(slots: usize) -> (Cluster, Client) {
    let (cluster, mut client) = preloaded(&[
        &format!("resource_estimator.queue_slots = {slots}"),
        "deadlock_timeout = 100ms",
    ]);
    client.create_tables(50_000);
    client.run(
        "ALTER DATABASE test SET resource_estimator.max_logical_reads = 100;
         ALTER DATABASE test SET resource_estimator.over_limit = queue;
         ALTER DATABASE test SET resource_estimator.over_limit_low_confidence = queue",
    );
    (cluster, client)
}

pub fn connect(cluster: &Cluster, sql: &str) -> Client {
    let mut client = cluster.connect("test").unwrap();
    client.run(sql);
    client
}

pub fn in_background(mut client: Client, sql: &'static str) -> JoinHandle<Option<SqlState>> {
    spawn(move || client.batch_execute(sql).err().map(|error| error.code().unwrap().clone()))
}

pub fn await_waiters(admin: &mut Client, count: usize) {
    admin.eventually(&format!(
        "SELECT count(*) = {count} FROM pg_stat_activity WHERE (wait_event_type, wait_event) = ('Lock', 'userlock')"
    ));
}

#[test]
fn heavy_statements_wait_while_light_ones_pass() {
    for slots in [1, 2] {
        let (cluster, mut admin) = queueing(slots);
        let mut holders: Vec<Client> = (0..slots).map(|_| connect(&cluster, HOLD)).collect();
        let waiters = [(); 2].map(|()| in_background(connect(&cluster, ""), HEAVY));
        await_waiters(&mut admin, 2);
        assert_eq!(admin.value::<i64>(SLOTS_HELD), slots as i64);
        connect(&cluster, "SELECT note FROM items WHERE id = 7");
        // A holder does not wait for itself.
        holders[0].run(&format!("{PARALLEL}; {HEAVY}"));
        assert!(waiters.iter().all(|waiter| !waiter.is_finished()));

        holders[slots - 1].run("CLOSE held");
        assert_eq!(waiters.map(|waiter| waiter.join().unwrap()), [None, None]);
        assert!(!cluster.log().contains("WARNING"), "{}", cluster.log());
    }
}

#[test]
fn the_wait_obeys_timeouts_and_cancels() {
    for slots in [1, 2] {
        let (cluster, mut admin) = queueing(slots);
        let _holders: Vec<Client> = (0..slots).map(|_| connect(&cluster, HOLD)).collect();
        assert_eq!(
            connect(&cluster, "SET statement_timeout = 300").fails(HEAVY),
            SqlState::QUERY_CANCELED
        );
        assert_eq!(
            connect(&cluster, "SET lock_timeout = 300").fails(HEAVY),
            SqlState::LOCK_NOT_AVAILABLE
        );
        let waiter = in_background(connect(&cluster, ""), HEAVY);
        await_waiters(&mut admin, 1);
        admin.run(&format!(
            "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE query = '{HEAVY}'"
        ));
        assert_eq!(waiter.join().unwrap(), Some(SqlState::QUERY_CANCELED));
    }
}

#[test]
fn a_slot_is_freed_however_its_statement_ends() {
    let (cluster, mut admin) = queueing(1);
    let mut client = connect(&cluster, "BEGIN");
    client.run(HEAVY);
    assert_eq!(admin.value::<i64>(SLOTS_HELD), 0);
    client.run("DO $$ BEGIN PERFORM 1 / (id - 500) FROM items; EXCEPTION WHEN division_by_zero THEN END $$");
    assert_eq!(admin.value::<i64>(SLOTS_HELD), 0);
    assert_eq!(client.fails("SELECT 1 / (id - 500) FROM items"), SqlState::DIVISION_BY_ZERO);
    // The client hears of an error before the server has cleaned up.
    admin.eventually(&format!("SELECT ({SLOTS_HELD}) = 0"));

    client.run("ROLLBACK");
    for script in [
        "BEGIN; SAVEPOINT s; DECLARE c CURSOR FOR TABLE items; RELEASE s; FETCH c; CLOSE c",
        "SAVEPOINT s; DECLARE c CURSOR FOR TABLE items; ROLLBACK TO s",
        "DECLARE c CURSOR WITH HOLD FOR TABLE items; COMMIT",
        "BEGIN; DECLARE d CURSOR FOR TABLE items; SAVEPOINT s; CLOSE d",
        "DECLARE d CURSOR FOR TABLE items; ROLLBACK",
    ] {
        client.run(script);
        assert_eq!(admin.value::<i64>(SLOTS_HELD), 0, "{script}");
    }
    client.run("DO $$ DECLARE r record; BEGIN FOR r IN SELECT * FROM items WHERE note < '0001' LOOP COMMIT; END LOOP; END $$");
    assert_eq!(admin.value::<i64>(SLOTS_HELD), 0);

    client.run(HOLD);
    assert_eq!(admin.value::<i64>(SLOTS_HELD), 1);
    drop(client);
    admin.eventually(&format!("SELECT ({SLOTS_HELD}) = 0"));
    assert!(!cluster.log().contains("WARNING"), "{}", cluster.log());
}

#[test]
fn a_deadlock_through_the_queue_is_detected() {
    for slots in [1, 2] {
        let (cluster, mut admin) = queueing(slots);
        let holders: Vec<Client> = (0..slots).map(|_| connect(&cluster, HOLD)).collect();
        let waiter = in_background(connect(&cluster, "BEGIN; LOCK kinds"), HEAVY);
        await_waiters(&mut admin, 1);
        let blocked: Vec<_> =
            holders.into_iter().map(|holder| in_background(holder, "TABLE kinds")).collect();
        let errors: Vec<_> = blocked
            .into_iter()
            .chain([waiter])
            .filter_map(|thread| thread.join().unwrap())
            .collect();
        assert!(
            !errors.is_empty()
                && errors.iter().all(|error| *error == SqlState::T_R_DEADLOCK_DETECTED),
            "{errors:?}"
        );
    }
}

#[test]
fn waiters_are_served_in_order_from_any_free_slot() {
    let (cluster, mut admin) = queueing(2);
    admin.run(
        "CREATE TABLE served (n serial, who int); SELECT pg_advisory_lock(1), pg_advisory_lock(2)",
    );
    // Both holders wait for locks that have nothing to do with the queue.
    let holders =
        ["SELECT pg_advisory_xact_lock(1); COMMIT", "SELECT pg_advisory_xact_lock(2); COMMIT"]
            .map(|sql| in_background(connect(&cluster, HOLD), sql));
    let mut waiters = Vec::new();
    for sql in [
        "INSERT INTO served (who) SELECT 1 FROM items HAVING max(note) > ''",
        "INSERT INTO served (who) SELECT 2 FROM items HAVING max(note) > ''",
        "INSERT INTO served (who) SELECT 3 FROM items HAVING max(note) > ''",
    ] {
        waiters.push(in_background(connect(&cluster, ""), sql));
        await_waiters(&mut admin, waiters.len());
    }
    // This outlasts deadlock_timeout, so the first waiter has looked for a deadlock.
    admin.run("SELECT pg_sleep(0.5), pg_advisory_unlock(2)");
    admin.eventually("SELECT array_agg(who ORDER BY n) IS NOT DISTINCT FROM '{1,2,3}' FROM served");
    admin.run("SELECT pg_advisory_unlock(1)");
    assert!(holders.into_iter().chain(waiters).all(|thread| thread.join().unwrap().is_none()));
}

#[test]
fn a_parallel_worker_waits_unless_its_leader_holds_a_slot() {
    for slots in [1, 2] {
        let (cluster, mut admin) = queueing(slots);
        admin.run(&format!(
            "CREATE FUNCTION heavy() RETURNS text STABLE PARALLEL SAFE LANGUAGE sql AS '{HEAVY}'"
        ));
        let mut holders: Vec<Client> = (0..slots).map(|_| connect(&cluster, HOLD)).collect();
        let mut client = connect(&cluster, "");
        client.force_parallel_workers();
        let waiter = in_background(client, "SELECT heavy()");
        admin.eventually("SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'userlock' AND backend_type = 'parallel worker'");

        let holder = &mut holders[slots - 1];
        holder.force_parallel_workers();
        holder.run("SET statement_timeout = '20s'; SELECT heavy()");
        assert!(!waiter.is_finished());
        holder.run("COMMIT");
        assert_eq!(waiter.join().unwrap(), None);
        // The leader and two workers all want a slot, while others may hold the rest.
        holder.run(&format!(
            "{PARALLEL}; SELECT count(heavy() || id) FROM items WHERE id % 5000 = 0"
        ));
        assert!(!cluster.log().contains("WARNING"), "{}", cluster.log());
    }
}

#[test]
fn a_deadlock_fails_its_cause_and_nobody_ahead_of_it() {
    let (cluster, mut admin) = queueing(2);
    let holders = [(); 2].map(|()| connect(&cluster, HOLD));
    let bystanders = [(); 2].map(|()| in_background(connect(&cluster, ""), HEAVY));
    await_waiters(&mut admin, 2);
    let cause = in_background(connect(&cluster, "BEGIN; LOCK kinds"), HEAVY);
    await_waiters(&mut admin, 3);
    let holders = holders.map(|holder| in_background(holder, "TABLE kinds; COMMIT"));
    assert_eq!(cause.join().unwrap(), Some(SqlState::T_R_DEADLOCK_DETECTED));
    assert!(holders.into_iter().chain(bystanders).all(|thread| thread.join().unwrap().is_none()));
}
