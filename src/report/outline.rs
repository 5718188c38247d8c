//! Pairs the nodes of a plan with what EXPLAIN's text format prints for them.

use resource_model::plan::{Plan, Role};

use crate::estimation::StatementEstimate;

/// EXPLAIN prints this before every node but the top one.
const ARROW: &str = "->  ";

/// One node, with the lines that EXPLAIN prints for it.
#[derive(Clone, Default)]
pub struct Entry {
    pub node_id: usize,
    pub depth: usize,
    /// The line above the top node of a SubPlan, an InitPlan or a CTE, such as `SubPlan 1`.
    pub heading: Option<String>,
    /// The line that names the node, such as `Seq Scan on orders`.
    pub title: String,
    /// The lines below the title, such as conditions and sort keys.
    pub details: Vec<String>,
}

/// Lists every operator of a statement in EXPLAIN's order. Each plan is followed by its
/// pseudo-operators.
pub fn outline(estimate: &StatementEstimate) -> Vec<Entry> {
    let mut entries: Vec<Entry> = Vec::new();
    for part in &estimate.plans {
        let (plan, first_id) = (&part.plan, entries.len());
        let order = explain_order(plan);
        let mut blocks: Vec<Vec<&str>> = Vec::new();
        for line in logical_lines(&part.labels.explained).filter(|line| !line.is_empty()) {
            match blocks.last_mut() {
                Some(block) if !is_node_line(line) => block.push(line.trim_start()),
                _ => blocks.push(vec![line.trim_start().trim_start_matches(ARROW)]),
            }
        }
        // EXPLAIN hides the Gather that `debug_parallel_query = regress` adds. Its lines then do
        // not match the nodes, so the operators' own names are used.
        if blocks.len() != order.len() {
            blocks.clear();
        }
        let pseudo = (order.len()..plan.nodes.len()).map(|at| (at, 0));
        let mut blocks = blocks.into_iter();
        for (at, depth) in order.into_iter().chain(pseudo) {
            let (node, block) = (&plan.nodes[at], blocks.next().unwrap_or_default());
            let has_heading = !node.role.is_input() && node.role != Role::Root;
            // A heading comes before its node, so it was read as the last detail of the previous
            // one.
            let heading =
                entries.last_mut().filter(|_| has_heading).and_then(|before| before.details.pop());
            let mut lines = block.into_iter().map(|line| line.replace(['\n', '\r'], " "));
            let title = lines.next().unwrap_or_else(|| node.operator.name().to_owned());
            entries.push(Entry {
                node_id: first_id + at,
                depth,
                heading,
                title,
                details: lines.collect(),
            });
        }
    }
    entries
}

/// Returns the position and the depth of each node, in the order that `ExplainNode` prints them: a
/// node's InitPlans, then its inputs, then its SubPlans.
pub fn explain_order(plan: &Plan) -> Vec<(usize, usize)> {
    let mut children = vec![Vec::new(); plan.nodes.len()];
    for (at, node) in plan.nodes.iter().enumerate() {
        node.parent.into_iter().for_each(|parent| children[parent].push(at));
    }
    let (mut order, mut stack) = (Vec::with_capacity(plan.nodes.len()), vec![(0, 0)]);
    while let Some((at, depth)) = stack.pop() {
        order.push((at, depth));
        let (init_plans, others): (Vec<usize>, Vec<usize>) = children[at]
            .iter()
            .partition(|&&child| matches!(plan.nodes[child].role, Role::InitPlan | Role::Cte));
        // The last node to be printed goes on the stack first. A plan already lists its InitPlans
        // last to first. A subplan is indented twice, because it has a heading.
        let indent = |child: usize| if plan.nodes[child].role.is_input() { 1 } else { 2 };
        stack.extend(
            others.iter().rev().chain(&init_plans).map(|&child| (child, depth + indent(child))),
        );
    }
    order
}

/// Splits EXPLAIN's text into lines, except at line breaks inside a quoted literal or name.
pub fn logical_lines(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        // The heading of a CTE prints its name unquoted, so a quote there opens nothing.
        let has_quotes = !text.trim_start().starts_with("CTE ") || text.starts_with("CTE Scan");
        let mut open_quote = None;
        let end = text.find(|character| {
            match (open_quote, character) {
                (None, '\'' | '"') if has_quotes => open_quote = Some(character),
                (Some(quote), _) if quote == character => open_quote = None,
                _ => {}
            }
            character == '\n' && open_quote.is_none()
        });
        let line = Some(&text[..end.unwrap_or(text.len())]).filter(|_| !text.is_empty());
        text = end.map_or("", |end| &text[end + 1..]);
        line
    })
}

/// Returns whether the line names a node other than the top one.
pub fn is_node_line(line: &str) -> bool {
    line.trim_start().starts_with(ARROW)
}

/// Returns the column at which the name of the line's node starts.
pub fn title_column(line: &str) -> usize {
    line.len() - line.trim_start().trim_start_matches(ARROW).len()
}
