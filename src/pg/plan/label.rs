//! The names that a report shows for a node. They are never stored.

use pgrx::pg_sys::{self, Oid};

use super::scope::Scope;
use super::tree::TreeNode;
use crate::pg::catalog;
use crate::pg::node::{bytes, follow};
use crate::pg::value::decode;

#[derive(Clone, Debug, Default)]
pub struct Label {
    /// The table, or the CTE, that the node reads or writes.
    pub relation: Option<String>,
    /// What the query calls it, if that is something else.
    pub alias: Option<String>,
    pub index: Option<String>,
    /// On the top node of a SubPlan, an InitPlan or a CTE: EXPLAIN's heading for it.
    pub subplan: Option<String>,
}

impl Label {
    pub(super) fn of(source: TreeNode, index: Option<Oid>, scope: &Scope) -> Self {
        let name = |oid| catalog::class(oid, |form| decode(catalog::name_bytes(&form.relname)));
        let scanned = source.plan.cast::<pg_sys::Scan>().map(|scan| scan.scanrelid);
        let modified =
            source.plan.cast::<pg_sys::ModifyTable>().map(|modify| modify.nominalRelation);
        let entry = scanned.or(modified).and_then(|index| scope.entry(index));
        let relation = entry.and_then(|entry| {
            name(entry.relid).or(follow!(entry, ctename).map(|cte| decode(bytes(Some(cte)))))
        });
        let alias = entry
            .and_then(|entry| follow!(entry, eref))
            .map(|alias| decode(bytes(follow!(alias, aliasname))));
        Self {
            alias: alias.filter(|alias| Some(alias) != relation.as_ref()),
            relation,
            index: index.and_then(name),
            subplan: source.subplan.map(|subplan| decode(bytes(follow!(subplan, plan_name)))),
        }
    }
}
