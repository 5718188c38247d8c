//! The paper's section 6.2: series of statements in which one feature of one operator varies.

use resource_model::Origin;
use resource_model::learn::features::Feature;
use resource_model::plan::Operator;

use super::Probe;
use super::workload::{
    ALL_IN_MEMORY, HASH_JOIN, INDEX_SCAN, MERGE_JOIN, NESTED_LOOP, NO_SORT, SEQ_SCAN,
};

const STEPS: u32 = 6;

/// Smallest first, so that a short budget cuts off the ends of the series and not whole series.
pub fn all(sizes: &[u64]) -> Vec<Vec<(Origin, Probe)>> {
    use {Feature::*, Operator::*};
    let largest = sizes[sizes.len() - 1];
    let (wide, narrow) = (format!("wide_{largest}"), format!("narrow_{largest}"));
    let mut probes = Vec::new();
    for step in 0..STEPS {
        let rows = (largest.min(100_000) as f64 / 2.5f64.powi((STEPS - 1 - step) as i32)).ceil();
        let size = sizes[(step as usize).min(sizes.len() - 1)];
        let part = format!("(SELECT * FROM {narrow} WHERE id <= {rows})");
        let series = [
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
                    "SELECT count((SELECT few FROM wide_{size} WHERE id = 1 + i * 7919 % {size})) FROM generate_series(1, 2000) i"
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
        probes.push(Vec::from(series.map(|(operator, feature, settings, sql)| {
            (feature.sweep(operator), Probe { sql, settings: [settings, ALL_IN_MEMORY].concat() })
        })));
    }
    probes
}
