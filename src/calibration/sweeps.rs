//! Lists the sweeps: series of statements in which one feature of one operator varies. Training
//! chooses that feature's scaling function from them, as in section 6.2 of the paper.

use resource_model::Origin;
use resource_model::learn::features::Feature;
use resource_model::plan::Operator;

use super::SyntheticQuery;
use super::workload::{
    ALL_IN_MEMORY, HASH_JOIN, INDEX_SCAN, MERGE_JOIN, NESTED_LOOP, NO_SORT, SEQ_SCAN,
};

/// The number of statements in each sweep. Guessed.
const STEPS: u32 = 6;
/// Each step reads this many times the rows of the step before. Guessed.
const STEP_FACTOR: f64 = 2.5;
/// The last step reads this many rows, or the whole of the largest table if that has fewer. A
/// sweep over table sizes takes the tables in order instead. Guessed.
const LAST_STEP_ROWS: u64 = 100_000;
/// The number of index lookups in each step of the sweep over an index's table size. Guessed.
const INDEX_LOOKUPS: u32 = 2000;

/// Returns the statements of all sweeps, grouped by step with the smallest first, so that a short
/// budget cuts off the end of each sweep and not whole sweeps.
pub fn all(sizes: &[u64]) -> Vec<Vec<(Origin, SyntheticQuery)>> {
    use {Feature::*, Operator::*};
    let largest = sizes[sizes.len() - 1];
    let (wide, narrow) = (format!("wide_{largest}"), format!("narrow_{largest}"));
    let mut steps = Vec::new();
    for step in 0..STEPS {
        let rows = (largest.min(LAST_STEP_ROWS) as f64
            / STEP_FACTOR.powi((STEPS - 1 - step) as i32))
        .ceil();
        let size = sizes[(step as usize).min(sizes.len() - 1)];
        let part = format!("(SELECT * FROM {narrow} WHERE id <= {rows})");
        let sweeps = [
            (SeqScan, Cin, SEQ_SCAN, format!("SELECT count(*) FROM narrow_{size} WHERE few > 4")),
            (
                IndexScan,
                Cin,
                INDEX_SCAN,
                format!("SELECT count(name) FROM {wide} WHERE shuffled <= {rows}"),
            ),
            (
                IndexScan,
                TSize,
                NESTED_LOOP,
                format!(
                    "SELECT count((SELECT few FROM wide_{size} WHERE id = 1 + i * 7919 % {size})) FROM generate_series(1, {INDEX_LOOKUPS}) i"
                ),
            ),
            (
                Sort,
                Cin,
                &[],
                format!(
                    "SELECT count(*) FROM (SELECT * FROM {part} p ORDER BY hashint4(id) OFFSET 0) s"
                ),
            ),
            (Aggregate, Cin, &[], format!("SELECT sum(amount) FROM {part} p")),
            (
                HashAggregate,
                Cin,
                NO_SORT,
                format!("SELECT count(*) FROM (SELECT count(*) FROM {part} p GROUP BY id / 4) s"),
            ),
            (
                Hash,
                Cin,
                HASH_JOIN,
                format!("SELECT count(*) FROM {part} a JOIN {part} b ON a.id + 0 = b.id + 0"),
            ),
            (
                HashJoin,
                Cin,
                HASH_JOIN,
                format!("SELECT count(*) FROM {part} a JOIN owners b ON a.few = b.id"),
            ),
            (
                MergeJoin,
                Cin,
                MERGE_JOIN,
                format!("SELECT count(*) FROM {part} a JOIN {part} b USING (id)"),
            ),
            (
                NestedLoop,
                Cin,
                NESTED_LOOP,
                format!("SELECT count(b.few) FROM {part} a JOIN {narrow} b ON b.id = a.shuffled"),
            ),
        ];
        steps.push(Vec::from(sweeps.map(|(operator, feature, settings, sql)| {
            (
                feature.sweep(operator),
                SyntheticQuery { sql, settings: [settings, ALL_IN_MEMORY].concat() },
            )
        })));
    }
    steps
}
