//! Pipelines and memory, on the plans that a real server gave.

use resource_model::estimate::schedule::Schedule;
use resource_model::plan::{Operator, Role};
use resource_model::{Resource, Usage};

use crate::accuracy_floor::stored;
use crate::synthetic::built_in;

#[test]
fn pipelines_divide_every_plan() {
    let model = built_in();
    for sample in ["tpch-test", "shop-test"].into_iter().flat_map(stored) {
        let (plan, estimate) = (&sample.plan, model.estimate(&sample.plan));
        let schedule = Schedule::of(plan, &estimate);
        let pipelines = &schedule.pipelines;
        assert!((0..pipelines.count).all(|number| pipelines.of_node.contains(&number)));
        assert!(pipelines.dependencies.iter().all(|(later, earlier)| earlier < later));
        for (at, node) in plan.nodes.iter().enumerate() {
            let Some(parent) = node.parent else { continue };
            let (own, above) = (pipelines.of_node[at], pipelines.of_node[parent]);
            match node.operator {
                Operator::Hash | Operator::Sort => {
                    assert!(pipelines.dependencies.contains(&(above, own)))
                }
                Operator::SeqScan | Operator::HashJoin if node.role == Role::Outer => {
                    assert_eq!(own, above)
                }
                _ => assert!(own <= above),
            }
        }

        let total: Usage = schedule.usage.iter().copied().sum();
        assert!(
            Resource::ALL.iter().all(|&r| (total[r] - estimate.usage[r]).abs() <= 1e-9 * total[r])
        );
        let own = || schedule.operators.iter().map(|operator| operator.memory_bytes);
        let peak = schedule.footprint().memory_bytes;
        assert!(own().all(|bytes| bytes <= peak + 1.0) && peak <= own().sum::<f64>() + 1.0);
    }
}
