//! The features that the trees split on: the paper's Tables 1 and 2, and additions for PostgreSQL.
//!
//! This file defines each feature and computes it for a plan node. `dependence.rs` says how
//! features relate to scaling functions.

mod dependence;

use std::ops::{Index, IndexMut};

use crate::cost::NodeContext;
use crate::plan::{Attribute, Operator, Step};
use crate::sample::Origin;
use crate::stats::{bounded, ratio};
use crate::util::named_enum;

/// Declares [`Feature`], each with the operators that have it and the way to compute it.
macro_rules! features {
    ($ctx:ident, $operator:ident, $steps:ident;
     $($(#[$doc:meta])* $feature:ident = $name:literal, if $applies:expr => $value:expr;)+) => {
        named_enum! {
            /// A number that describes a plan node to the trees.
            pub enum Feature { $($(#[$doc])* $feature = $name,)+ }
        }

        impl Feature {
            /// Returns whether nodes of this operator have the feature.
            pub fn applies_to(self, $operator: Operator) -> bool {
                match self { $(Self::$feature => $applies,)+ }
            }
        }

        impl Features {
            /// Computes every feature of a node.
            pub fn of($ctx: NodeContext) -> Self {
                let ($operator, $steps) = ($ctx.operator(), StepsPerRow::of($ctx));
                Self([$(if $applies { bounded($value) as f32 } else { 0.0 },)+])
            }
        }
    };
}

// Stored trees refer to a feature by its position, so new features go at the end.
features! {
    ctx, operator, steps;

    // Table 1, in the paper's names: `C` is a count of rows, `S…Avg` their average width in bytes,
    // and `S…Tot` their total bytes. Counts are totals over all loops and processes, and a scan's
    // input is the tuples that it fetches.
    Cout = "cout", if true => ctx.flow().rows;
    SoutAvg = "soutavg", if true => ctx.get(Attribute::Width);
    SoutTot = "souttot", if true => ctx.flow().rows * ctx.get(Attribute::Width);
    Cin = "cin", if true => ctx.input_rows();
    SinAvg = "sinavg", if true => ctx.input_width();
    SinTot = "sintot", if true => ctx.input_rows() * ctx.input_width();
    CinInner = "cin_inner", if operator.has_inner_side() => ctx.inner_rows();
    SinAvgInner = "sinavg_inner", if operator.has_inner_side() => inner_width(ctx);
    SinTotInner = "sintot_inner", if operator.has_inner_side()
        => ctx.inner_rows() * inner_width(ctx);
    /// The operator of the parent node.
    OutputUsage = "outputusage", if true
        => ctx.parent().map_or(Operator::Output, NodeContext::operator) as usize as f64;

    // Table 2.
    /// The rows in the table.
    TSize = "tsize", if has_table(operator) => ctx.get(Attribute::TableRows);
    Pages = "pages", if has_table(operator) => ctx.get(Attribute::TablePages);
    TColumns = "tcolumns", if has_table(operator) => ctx.get(Attribute::TableColumns);
    /// The node's cost without its children's, as PostgreSQL keeps no separate I/O cost.
    EstIoCost = "estiocost", if operator.reads_table() => ctx.own_cost();
    IndexDepth = "indexdepth", if operator.is_seek() => ctx.get(Attribute::IndexHeight) + 1.0;
    /// Hash operations for each row.
    HashOpAvg = "hashopavg", if operator.hashes() => hash_operations(ctx);
    HashOpTot = "hashoptot", if operator.hashes()
        => hash_operations(ctx) * (ctx.input_rows() + ctx.inner_rows());
    /// The columns that are hashed.
    CHashCol = "chashcol", if operator.hashes() && !operator.is_join() => ctx.get(Attribute::Keys);
    /// The join columns of the inner side. Every join clause has one column on each side.
    CInnerCol = "cinnercol", if operator.is_join() => ctx.get(Attribute::Keys);
    COuterCol = "coutercol", if operator.is_join() => ctx.get(Attribute::Keys);
    /// The rows in the table on the inner side.
    SSeekTable = "sseektable", if operator == Operator::NestedLoop => inner_table_rows(ctx);
    /// The fewest comparisons that a sort needs: its rows times its sort columns.
    MinComp = "mincomp", if operator.sorts() => ctx.input_rows() * ctx.get(Attribute::Keys);
    CSortCol = "csortcol", if operator.sorts() => ctx.get(Attribute::Keys);
    /// The bytes of both inputs together.
    SinSum = "sinsum", if operator == Operator::MergeJoin
        => ctx.input_rows() * ctx.input_width() + ctx.inner_rows() * inner_width(ctx);

    // Row flow, which PostgreSQL's per-loop row counts leave out.
    Loops = "loops", if true => ctx.flow().loops;
    /// The share of a run's rows that the parent asks for.
    SharePulled = "share_pulled", if true => ctx.flow().share;

    // Beyond the paper.
    RowsPerLoop = "rows_per_loop", if true => ratio(ctx.flow().examined, ctx.flow().loops);
    Selectivity = "selectivity", if true => ratio(ctx.flow().rows, ctx.filtered_rows());
    RowsPerInput = "rows_per_input", if true => ratio(ctx.flow().rows, ctx.input_rows());
    Processes = "processes", if true => ctx.flow().processes;
    ParallelAware = "parallel_aware", if true => ctx.get(Attribute::ParallelAware);
    Compiled = "compiled", if true => f64::from(u8::from(ctx.is_compiled()));
    InputOperator = "input_operator", if !operator.reads_table()
        => ctx.outer().map_or(0.0, |input| input.operator() as usize as f64);
    InputLastColumn = "input_last_column", if true => ctx.get(Attribute::InputLastColumn);
    OutputLastColumn = "output_last_column", if true => ctx.get(Attribute::OutputLastColumn);
    SimpleSteps = "simple_steps", if true => steps.sum(&[Step::Plain, Step::Fixed]);
    NumericSteps = "numeric_steps", if true
        => steps.sum(&[Step::NumericCompare, Step::NumericArithmetic, Step::NumericDivide]);
    TextSteps = "text_steps", if true => steps.sum(
        &[Step::TextCompare, Step::CollatedCompare, Step::CaseFold, Step::TextFunction]);
    PatternSteps = "pattern_steps", if true => steps.sum(&[Step::Like, Step::Regex]);
    OtherSteps = "other_steps", if true
        => steps.sum(&[Step::Json, Step::Convert, Step::Builtin, Step::HashProbe]);
    OpaqueSteps = "opaque_steps", if true => steps.sum(&[Step::Opaque]);
    ToastPages = "toast_pages", if true => steps.sum(&[Step::ToastPage]);
    IndexCorrelation = "index_correlation",
        if operator.is_seek() || operator == Operator::BitmapHeapScan
        => ctx.tree.below(ctx.at, Operator::is_seek)
            .map_or(0.0, |index| index.get(Attribute::IndexCorrelation));
    IndexSelectivity = "index_selectivity", if operator.reads_table()
        => ratio(ctx.flow().examined, ctx.flow().runs * ctx.get(Attribute::TableRows));
    IndexDescents = "index_descents", if operator.is_seek() => ctx.get(Attribute::IndexDescents);
    HeapFetchShare = "heap_fetch_share", if operator == Operator::IndexOnlyScan
        => ratio(ctx.flow().heap_fetches, ctx.flow().examined);
    AllVisibleShare = "all_visible_share", if operator.reads_table()
        => ctx.get(Attribute::AllVisibleShare);
    LeadingKey = "leading_key", if true => ctx.get(Attribute::LeadingKey);
    LeadingKeyCorrelation = "leading_key_correlation", if operator.sorts() || operator.hashes()
        => ctx.get(Attribute::LeadingKeyCorrelation);
    Aggregates = "aggregates", if operator.is_aggregate() || operator == Operator::WindowAgg
        => ctx.get(Attribute::PlainAggregates) + ctx.get(Attribute::NumericAggregates)
            + ctx.get(Attribute::OtherAggregates);
    JoinKind = "join_kind", if operator.is_join() => ctx.get(Attribute::JoinKind);
    InnerUnique = "inner_unique", if operator.is_join() => ctx.get(Attribute::InnerUnique);
    /// The rows that a top-N sort keeps, or zero for a full sort.
    TopN = "top_n", if operator == Operator::Sort => ctx.sort_bound().unwrap_or(0.0);
    /// The bytes that the node would hold over its memory limit. Above 1, it spills.
    MemoryLoad = "memory_load", if !operator.reads_table() => ctx.memory_load();
    Indexes = "indexes", if operator.modifies() => ctx.get(Attribute::Indexes);
    Triggers = "triggers", if operator.modifies() || operator == Operator::Triggers
        => ctx.get(Attribute::ForeignKeyTriggers) + ctx.get(Attribute::UserTriggers);
    RowsPerKey = "rows_per_key", if operator.sorts() || operator.hashes()
        => ratio(ctx.input_rows(), ctx.get(Attribute::KeysDistinct));
    /// The priced sum of the work terms, which `Scaling::apply` fills in.
    WorkTerms = "work_terms", if false => 0.0;
}

impl Feature {
    /// Returns the origin of a calibration statement that varies this feature of `operator`.
    pub fn sweep(self, operator: Operator) -> Origin {
        Origin::Sweep { operator, feature_position: self as u32 }
    }

    /// Returns whether the paper's techniques get this feature. They get Tables 1 and 2, and the
    /// two features of row flow, without which those would describe a single loop.
    pub fn is_in_paper(self) -> bool {
        self <= Self::SharePulled
    }
}

/// A value for every [`Feature`], which is zero for those that the operator does not have.
#[derive(Clone, Debug, PartialEq)]
pub struct Features(pub [f32; Feature::COUNT]);

impl Features {
    pub fn get(&self, feature: Feature) -> f64 {
        f64::from(self[feature])
    }

    /// Returns the largest of the node's outer, inner and output row counts.
    pub fn max_rows(&self) -> f64 {
        [Feature::Cin, Feature::CinInner, Feature::Cout]
            .map(|feature| self.get(feature))
            .into_iter()
            .fold(0.0, f64::max)
    }
}

impl Index<Feature> for Features {
    type Output = f32;

    fn index(&self, feature: Feature) -> &f32 {
        &self.0[feature as usize]
    }
}

impl IndexMut<Feature> for Features {
    fn index_mut(&mut self, feature: Feature) -> &mut f32 {
        &mut self.0[feature as usize]
    }
}

fn has_table(operator: Operator) -> bool {
    operator.reads_table() || operator.modifies()
}

fn inner_width(ctx: NodeContext) -> f64 {
    ctx.inner().map_or(0.0, |inner| inner.get(Attribute::Width))
}

fn inner_table_rows(ctx: NodeContext) -> f64 {
    let table = ctx.inner().and_then(|inner| ctx.tree.below(inner.at, Operator::reads_table));
    table.map_or(0.0, |table| table.get(Attribute::TableRows))
}

fn hash_operations(ctx: NodeContext) -> f64 {
    ctx.get(Attribute::Keys) * ctx.get(Attribute::GroupingSets).max(1.0)
}

/// How many steps of each kind a row takes if it passes through the whole node.
struct StepsPerRow([f64; Step::COUNT]);

impl StepsPerRow {
    fn of(ctx: NodeContext) -> Self {
        let mut counts = [0.0; Step::COUNT];
        for (_, step, count) in ctx.node().expression_work() {
            counts[step as usize] += count;
        }
        Self(counts)
    }

    fn sum(&self, kinds: &[Step]) -> f64 {
        kinds.iter().map(|&step| self.0[step as usize]).sum()
    }
}
