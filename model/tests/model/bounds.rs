//! Bounds on row counts that hold for any plan, whatever the planner and the corrections say.

use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::sample::select;
use resource_model::Model;
use resource_model::flow::Flow;
use resource_model::plan::{Attribute, JoinKind, Operator, Plan, Role};

use crate::accuracy_floor::stored;
use crate::plans::plan;
use crate::synthetic::{seeded, trained};

/// Allows for attributes being stored in single precision.
const ROUNDING: f64 = 1.0001;

static SAMPLES: LazyLock<Vec<resource_model::Sample>> = LazyLock::new(|| stored("shop-train"));
static MODELS: LazyLock<[Model; 2]> = LazyLock::new(|| [Model::nominal(), trained(&SAMPLES)]);

fn rows() -> impl Strategy<Value = f64> {
    (0.0..9.0f64).prop_map(|power| 10f64.powf(power).round())
}

fn flows(model: &Model, plan: &Plan) -> Vec<Flow> {
    model.estimate(plan).operators.iter().map(|operator| operator.flow).collect()
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn a_join_returns_no_more_than_its_inputs_can_give(
        operator in select(&[Operator::NestedLoop, Operator::HashJoin, Operator::MergeJoin]),
        kind in select(JoinKind::ALL),
        [outer, inner, planned, examined, limit] in [rows(), rows(), rows(), rows(), rows()],
        is_unique: bool,
    ) {
        use Attribute::{ExaminedRows, InnerUnique, LimitRows, TableRows};
        let join = [(Attribute::JoinKind, f64::from(kind as u8)), (ExaminedRows, examined), (InnerUnique, is_unique.into())];
        let plan = plan(&[
            (0, Role::Root, Operator::Limit, limit, &[(LimitRows, limit)]),
            (0, Role::Outer, operator, planned, &join),
            (1, Role::Outer, Operator::SeqScan, outer, &[(TableRows, outer)]),
            (1, Role::Inner, Operator::SeqScan, inner, &[(TableRows, inner)]),
        ]);
        let pairs = outer * if is_unique { 1.0 } else { inner };
        let most = match kind {
            JoinKind::Inner | JoinKind::Left => pairs,
            JoinKind::Right | JoinKind::Full => pairs + outer + inner,
            JoinKind::Semi | JoinKind::Anti => outer,
            JoinKind::RightSemi | JoinKind::RightAnti => inner,
        };
        for model in &*MODELS {
            let flows = flows(model, &plan);
            prop_assert!(flows[1].rows <= ROUNDING * most, "{flows:?}");
            prop_assert!(flows[0].rows <= ROUNDING * limit.min(flows[1].rows), "{flows:?}");
        }
    }

    #[test]
    fn no_node_of_a_real_plan_returns_more_than_it_examines(
        at: prop::sample::Index,
        changes in prop::collection::vec((any::<prop::sample::Index>(), rows()), 0..4),
    ) {
        let mut plan = at.get(&SAMPLES).plan.clone();
        for (node, rows) in changes {
            node.get_mut(&mut plan.nodes).attributes.set(Attribute::Rows, rows);
        }
        for model in &*MODELS {
            let flows = flows(model, &plan);
            for (node, flow) in plan.nodes.iter().zip(&flows) {
                prop_assert!(flow.rows <= ROUNDING * flow.examined, "{:?} {flow:?}", node.operator);
                if node.operator == Operator::SeqScan {
                    let most = flow.runs * node.get(Attribute::TableRows);
                    prop_assert!(flow.examined <= ROUNDING * most, "{flow:?}");
                }
                let parent_is_idle = node.parent.is_some_and(|parent| flows[parent].loops == 0.0);
                prop_assert!(!parent_is_idle || flow.loops == 0.0, "{flow:?}");
            }
        }
    }
}
