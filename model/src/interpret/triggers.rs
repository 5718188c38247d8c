//! Puts the work of AFTER triggers, those of foreign keys included, on the Triggers pseudo-operator.
//!
//! That is charged for the rows of all modifying nodes together, so it keeps the largest amount of
//! any of them.

use super::merge;
use crate::facts::{Catalog, ColumnFact, Detail, ReferentialAction};
use crate::plan::{Attribute, Inference, Operator, Plan};
use crate::stats::ratio;
use crate::util::Values;

/// `details` are those of the modifying node at `at`.
pub fn interpret(details: &[Detail], catalog: &Catalog, at: usize, plan: &mut Plan) {
    let Some(triggers) = plan.position(Operator::Triggers) else { return };
    // The share of the node's rows that the details at hand apply to.
    let mut share = 1.0;
    let mut per_row: Values<Attribute> = Values::default();
    let mut scanning = 0.0;
    // For each referrer so far, this has the rows that it deletes for one modified row.
    let mut cascaded: Vec<f64> = Vec::new();
    for detail in details {
        match *detail {
            Detail::TriggersOf(command) => {
                share = plan.nodes[at].inferences.get(merge::share_of(command));
                cascaded.clear();
            }
            Detail::AfterTriggers { foreign_key, user } => {
                per_row.add(Attribute::UserTriggers, f64::from(user));
                per_row.add(Attribute::ForeignKeyTriggers, share * f64::from(foreign_key));
                if foreign_key > 0 && share < 1.0 {
                    let factor = ratio(1.0, share);
                    plan.nodes[triggers].inferences.raise(Inference::MostFiringsFactor, factor);
                }
            }
            Detail::Referrer(referrer) => {
                let firings = match referrer.cascades_from {
                    None => share,
                    Some(earlier) => {
                        let rows = cascaded.get(earlier as usize).copied().unwrap_or(0.0);
                        per_row.add(Attribute::ForeignKeyTriggers, rows);
                        rows
                    }
                };
                let rows = f64::from(referrer.rows);
                if !referrer.has_index {
                    scanning += firings;
                    per_row.add(Attribute::ReferrerPages, firings * f64::from(referrer.pages));
                    per_row.add(Attribute::ReferrerRows, firings * rows);
                }
                // A statement that is not meant to fail leaves nothing for a check to find.
                let not_null = 1.0 - catalog[referrer.column].facts.get(ColumnFact::NullShare);
                let matches = match referrer.action {
                    ReferentialAction::Check => 0.0,
                    _ => firings * ratio(rows * not_null, f64::from(referrer.referred_rows)),
                };
                per_row.add(Attribute::CascadedRows, matches);
                cascaded.push(matches);
                if matches > 0.0 {
                    let skew = catalog.skew(referrer.column) / firings.max(1.0);
                    plan.nodes[triggers].inferences.raise(Inference::KeySkew, skew);
                }
            }
            _ => {}
        }
    }
    plan.nodes[triggers].inferences.raise(Inference::ScanningChecks, scanning);
    use Attribute::*;
    for attribute in [UserTriggers, ForeignKeyTriggers, ReferrerPages, ReferrerRows, CascadedRows] {
        plan.nodes[triggers].attributes.raise(attribute, per_row.get(attribute));
    }
}
