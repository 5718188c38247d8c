//! Notes that the scans below an Append share the caches. Each partition may fit in them when the whole
//! table does not.

use crate::plan::{Attribute, Inference, Operator, Plan, Role};
use crate::stats::ratio;

pub fn interpret(plan: &mut Plan) {
    let is_append = |operator| matches!(operator, Operator::Append | Operator::MergeAppend);
    if !plan.nodes.iter().any(|node| is_append(node.operator)) {
        return;
    }
    // For each node, the highest Append that its rows reach without a join, and for each Append its pages.
    let mut appends: Vec<Option<usize>> = Vec::with_capacity(plan.nodes.len());
    let mut pages = vec![0.0; plan.nodes.len()];
    for (at, node) in plan.nodes.iter().enumerate() {
        let passes_rows =
            matches!(node.role, Role::Outer | Role::Member) && !node.operator.is_join();
        let above = node.parent.filter(|_| passes_rows).and_then(|parent| appends[parent]);
        appends.push(above.or(is_append(node.operator).then_some(at)));
        if let Some(append) = above.filter(|_| !node.operator.builds_bitmap()) {
            pages[append] += node.get(Attribute::TablePages);
        }
    }
    for (node, append) in plan.nodes.iter_mut().zip(appends) {
        if let Some(append) = append.filter(|_| node.operator.reads_table()) {
            let factor = ratio(pages[append], node.get(Attribute::TablePages));
            node.inferences.set(Inference::AppendedPagesFactor, factor);
        }
    }
}
