//! Says which features move together (the paper's Table 3), and which of them a model may scale by
//! (section 6.2).

use super::Feature::{self, *};
use crate::plan::Operator;
use crate::sample::Resource;

impl Feature {
    /// Returns whether this feature changes in proportion to `cause`, when the query is otherwise
    /// the same.
    pub fn depends_on(self, cause: Self, operator: Operator) -> bool {
        let follows_input = matches!(
            self,
            Cin | SinTot | Cout | SoutTot | HashOpTot | MinComp | SinSum | EstIoCost
        );
        let follows_inner = matches!(self, CinInner | SinTotInner);
        let is_table_size = matches!(self, TSize | Pages);
        self != cause
            && match cause {
                Cin | Cout | SinTot | SoutTot | HashOpTot | MinComp | SinSum | EstIoCost => {
                    follows_input
                        || (is_table_size && operator.is_full_scan())
                        || (follows_inner && operator == Operator::NestedLoop)
                }
                CinInner | SinTotInner => follows_inner || matches!(self, SinSum | HashOpTot),
                TSize | Pages => is_table_size || (follows_input && operator.is_full_scan()),
                Loops => follows_input || follows_inner,
                SoutAvg => self == SoutTot,
                SinAvg => matches!(self, SinTot | SinSum),
                SinAvgInner => matches!(self, SinTotInner | SinSum),
                _ => false,
            }
    }

    /// Returns whether use of `resource` grows with the feature, so that a model may scale by it.
    pub fn scales(self, resource: Resource) -> bool {
        match self {
            OutputUsage | SharePulled => false,
            HashOpAvg | HashOpTot | CHashCol | CInnerCol | COuterCol | MinComp | CSortCol => {
                resource == Resource::Cpu
            }
            _ => self.is_in_paper(),
        }
    }

    /// Returns whether the feature is an amount and not a category, and so can lie outside a range.
    pub fn is_numeric(self) -> bool {
        !matches!(self, OutputUsage | InputOperator | JoinKind | LeadingKey)
    }

    /// Returns whether the feature grows with the amount of data, as opposed to describing a row.
    pub fn is_size(self) -> bool {
        matches!(
            self,
            Cout | SoutTot
                | Cin
                | SinTot
                | CinInner
                | SinTotInner
                | TSize
                | Pages
                | EstIoCost
                | HashOpTot
                | SSeekTable
                | MinComp
                | SinSum
                | Loops
        )
    }
}
