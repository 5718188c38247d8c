//! Pairs the nodes of a plan with what EXPLAIN's text format prints for them.

use resource_model::plan::{Plan, Role};

use crate::estimation::StatementEstimate;

const ARROW: &str = "->  ";

/// One node in EXPLAIN's words.
#[derive(Clone, Default)]
pub struct Entry {
    pub node_id: usize,
    pub depth: usize,
    /// Above the top node of a SubPlan, an InitPlan or a CTE.
    pub heading: Option<String>,
    pub title: String,
    /// Conditions, keys and the like.
    pub details: Vec<String>,
}

/// Every operator of a statement in EXPLAIN's order, each plan followed by its pseudo-operators.
pub fn outline(statement: &StatementEstimate) -> Vec<Entry> {
    let mut entries: Vec<Entry> = Vec::new();
    for part in &statement.plans {
        let (plan, first_id) = (&part.plan, entries.len());
        let order = explain_order(plan);
        let mut blocks: Vec<Vec<&str>> = Vec::new();
        for line in logical_lines(&part.labels.explained).filter(|line| !line.is_empty()) {
            match blocks.last_mut() {
                Some(block) if !is_node_line(line) => block.push(line.trim_start()),
                _ => blocks.push(vec![line.trim_start().trim_start_matches(ARROW)]),
            }
        }
        // EXPLAIN hides the Gather that a testing mode of the server adds.
        if blocks.len() != order.len() {
            blocks.clear();
        }
        let pseudo = (order.len()..plan.nodes.len()).map(|at| (at, 0));
        let mut blocks = blocks.into_iter();
        for (at, depth) in order.into_iter().chain(pseudo) {
            let (node, block) = (&plan.nodes[at], blocks.next().unwrap_or_default());
            let has_heading = !node.role.is_input() && node.role != Role::Root;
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

/// The position and the depth of each node that EXPLAIN prints: InitPlans, then inputs, then SubPlans.
pub fn explain_order(plan: &Plan) -> Vec<(usize, usize)> {
    let mut children = vec![Vec::new(); plan.nodes.len()];
    for (at, node) in plan.nodes.iter().enumerate() {
        node.parent.into_iter().for_each(|parent| children[parent].push(at));
    }
    let (mut order, mut pending) = (Vec::with_capacity(plan.nodes.len()), vec![(0, 0)]);
    while let Some((at, depth)) = pending.pop() {
        order.push((at, depth));
        let (initial, later): (Vec<usize>, Vec<usize>) = children[at]
            .iter()
            .partition(|&&child| matches!(plan.nodes[child].role, Role::InitPlan | Role::Cte));
        // The last to be printed goes on the stack first. A plan lists its InitPlans last to first.
        let step = |child: usize| if plan.nodes[child].role.is_input() { 1 } else { 2 };
        pending
            .extend(later.iter().rev().chain(&initial).map(|&child| (child, depth + step(child))));
    }
    order
}

/// A line break inside a quoted literal or name does not end a line.
pub fn logical_lines(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        // Only the heading of a CTE has a name that is not quoted.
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

/// For any node but the top one.
pub fn is_node_line(line: &str) -> bool {
    line.trim_start().starts_with(ARROW)
}

/// The column at which the line's node is named.
pub fn title_column(line: &str) -> usize {
    line.len() - line.trim_start().trim_start_matches(ARROW).len()
}
