//! Memory and temporary files, compared with what `measure` reported on PostgreSQL 15.
//!
//! The table was `SELECT i AS id, md5(i::text) AS note FROM generate_series(1, 100000) i`, and
//! `hash_mem_multiplier` was 1.

use resource_model::Model;
use resource_model::estimate::schedule::Schedule;
use resource_model::plan::Attribute::{self, *};
use resource_model::plan::Operator::*;
use resource_model::plan::Role::{Cte, Inner, Outer, Root};

use crate::plans::{Line, plan};
use crate::synthetic::assert_within;

const ROWS: f64 = 100_000.0;
const TABLE: &[(Attribute, f64)] = &[(TableRows, ROWS), (Width, 37.0)];

/// Checks a plan against its measured bytes: the memory with a `work_mem` of 64 MB, and then the
/// memory and the temporary files with 1 MB.
#[track_caller]
fn check(lines: &[Line], roomy_memory: f64, tight_memory: f64, tight_temp: f64) {
    let footprint = |megabytes: f64| {
        let mut plan = plan(&[lines, &[(0, Root, Startup, 0.0, &[])]].concat());
        for node in &mut plan.nodes {
            node.attributes.set(MemoryLimitBytes, megabytes * 1024.0 * 1024.0);
        }
        Schedule::of(&plan, &Model::nominal().estimate(&plan)).footprint()
    };
    let (roomy, tight) = (footprint(64.0), footprint(1.0));
    assert_within(1.15, roomy.memory_bytes, roomy_memory);
    assert_eq!(roomy.temp_bytes, 0.0);
    // A spill depends on batch sizes and partition counts, which are modelled only roughly.
    assert_within(1.4, tight.memory_bytes, tight_memory);
    assert_within(1.7, tight.temp_bytes, tight_temp);
}

#[test]
fn a_sort() {
    let sort = [(Width, 37.0), (Columns, 2.0), (Keys, 1.0), (RowOverheadBytes, 24.0)];
    let lines: [Line; 2] = [(0, Root, Sort, ROWS, &sort), (0, Outer, SeqScan, ROWS, TABLE)];
    check(&lines, 11_151_912.0, 1_011_920.0, 9_527_296.0);
}

#[test]
fn a_hashed_aggregate() {
    let groups = [(Width, 45.0), (Keys, 2.0), (Groups, ROWS), (PlainAggregates, 1.0)];
    let lines: [Line; 2] =
        [(0, Root, HashAggregate, ROWS, &groups), (0, Outer, SeqScan, ROWS, TABLE)];
    check(&lines, 14_342_624.0, 998_664.0, 12_165_120.0);
}

#[test]
fn a_hash_join() {
    let lines: [Line; 4] = [
        (0, Root, HashJoin, ROWS, &[(Width, 70.0), (Keys, 1.0)]),
        (0, Outer, SeqScan, ROWS, TABLE),
        (0, Inner, Hash, ROWS, &[(Width, 37.0)]),
        (2, Outer, SeqScan, ROWS, TABLE),
    ];
    check(&lines, 8_280_920.0, 845_640.0, 11_083_776.0);
}

#[test]
fn a_materialized_cte() {
    let lines: [Line; 2] =
        [(0, Root, CteScan, ROWS, &[(CteNode, 2.0)]), (0, Cte, SeqScan, ROWS, TABLE)];
    check(&lines, 9_034_120.0, 932_984.0, 4_694_016.0);
}
