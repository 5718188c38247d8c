//! The features that the trees split on: the paper's Tables 1 and 2, and PostgreSQL's additions.

mod dependence;

use std::ops::{Index, IndexMut};

use crate::cost::Site;
use crate::plan::{Fact, Operator, Step};
use crate::sample::Origin;
use crate::stats::{bounded, ratio};
use crate::util::named_enum;

/// Declares [`Feature`], each with the operators that have it and the way to compute it.
macro_rules! features {
    ($site:ident, $operator:ident;
     $($(#[$doc:meta])* $feature:ident = $name:literal, if $applies:expr => $value:expr;)+) => {
        named_enum! {
            pub enum Feature { $($(#[$doc])* $feature = $name,)+ }
        }

        impl Feature {
            pub fn applies_to(self, $operator: Operator) -> bool {
                match self { $(Self::$feature => $applies,)+ }
            }
        }

        impl Features {
            pub fn of($site: Site) -> Self {
                let $operator = $site.operator();
                Self([$(if $applies { bounded($value) as f32 } else { 0.0 },)+])
            }
        }
    };
}

features! {
    site, operator;

    // Table 1. Counts are totals over all loops and processes, and a scan's input is what it fetches.
    Cout = "cout", if true => site.flow().rows;
    SoutAvg = "soutavg", if true => site.fact(Fact::Width);
    SoutTot = "souttot", if true => site.flow().rows * site.fact(Fact::Width);
    Cin = "cin", if true => site.input_rows();
    SinAvg = "sinavg", if true => site.input_width();
    SinTot = "sintot", if true => site.input_rows() * site.input_width();
    CinInner = "cin_inner", if operator.has_inner_side() => site.inner_rows();
    SinAvgInner = "sinavg_inner", if operator.has_inner_side() => inner_width(site);
    SinTotInner = "sintot_inner", if operator.has_inner_side() => site.inner_rows() * inner_width(site);
    OutputUsage = "outputusage", if true
        => site.parent().map_or(Operator::Output, Site::operator) as usize as f64;

    // Table 2.
    TSize = "tsize", if has_table(operator) => site.fact(Fact::TableRows);
    Pages = "pages", if has_table(operator) => site.fact(Fact::TablePages);
    TColumns = "tcolumns", if has_table(operator) => site.fact(Fact::TableColumns);
    /// PostgreSQL keeps no separate I/O cost, so this is the node's whole own cost.
    EstIoCost = "estiocost", if operator.reads_table() => site.own_cost();
    IndexDepth = "indexdepth", if operator.is_seek() => site.fact(Fact::IndexHeight) + 1.0;
    HashOpAvg = "hashopavg", if operator.hashes() => hash_operations(site);
    HashOpTot = "hashoptot", if operator.hashes()
        => hash_operations(site) * (site.input_rows() + site.inner_rows());
    CHashCol = "chashcol", if operator.hashes() && !operator.is_join() => site.fact(Fact::Keys);
    /// Every join clause has one column on each side.
    CInnerCol = "cinnercol", if operator.is_join() => site.fact(Fact::Keys);
    COuterCol = "coutercol", if operator.is_join() => site.fact(Fact::Keys);
    SSeekTable = "sseektable", if operator == Operator::NestedLoop => inner_table_rows(site);
    MinComp = "mincomp", if operator.sorts() => site.input_rows() * site.fact(Fact::Keys);
    CSortCol = "csortcol", if operator.sorts() => site.fact(Fact::Keys);
    SinSum = "sinsum", if operator == Operator::MergeJoin
        => site.input_rows() * site.input_width() + site.inner_rows() * inner_width(site);

    // Row flow, which PostgreSQL's per-loop row counts leave out.
    Loops = "loops", if true => site.flow().loops;
    SharePulled = "share_pulled", if true => site.flow().share;

    // Beyond the paper.
    RowsPerLoop = "rows_per_loop", if true => ratio(site.flow().examined, site.flow().loops);
    Selectivity = "selectivity", if true => ratio(site.flow().rows, site.filtered_rows());
    RowsPerInput = "rows_per_input", if true => ratio(site.flow().rows, site.input_rows());
    Processes = "processes", if true => site.flow().processes;
    ParallelAware = "parallel_aware", if true => site.fact(Fact::ParallelAware);
    Compiled = "compiled", if true => f64::from(u8::from(site.is_compiled()));
    InputOperator = "input_operator", if !operator.reads_table()
        => site.outer().map_or(0.0, |input| input.operator() as usize as f64);
    InputLastColumn = "input_last_column", if true => site.fact(Fact::InputLastColumn);
    OutputLastColumn = "output_last_column", if true => site.fact(Fact::OutputLastColumn);
    SimpleSteps = "simple_steps", if true => steps(site, &[Step::Plain, Step::Fixed]);
    NumericSteps = "numeric_steps", if true
        => steps(site, &[Step::NumericCompare, Step::NumericArithmetic, Step::NumericDivide]);
    TextSteps = "text_steps", if true
        => steps(site, &[Step::TextCompare, Step::CollatedCompare, Step::CaseFold, Step::TextFunction]);
    PatternSteps = "pattern_steps", if true => steps(site, &[Step::Like, Step::Regex]);
    OtherSteps = "other_steps", if true
        => steps(site, &[Step::Json, Step::Convert, Step::Builtin, Step::HashProbe]);
    OpaqueSteps = "opaque_steps", if true => steps(site, &[Step::Opaque]);
    ToastPages = "toast_pages", if true => steps(site, &[Step::ToastPage]);
    IndexCorrelation = "index_correlation", if operator.is_seek() || operator == Operator::BitmapHeapScan
        => site.shape.below(site.at, Operator::is_seek).map_or(0.0, |index| index.fact(Fact::IndexCorrelation));
    IndexSelectivity = "index_selectivity", if operator.reads_table()
        => ratio(site.flow().examined, site.flow().runs * site.fact(Fact::TableRows));
    IndexDescents = "index_descents", if operator.is_seek() => site.fact(Fact::IndexDescents);
    HeapFetchShare = "heap_fetch_share", if operator == Operator::IndexOnlyScan
        => ratio(site.flow().heap_fetches, site.flow().examined);
    AllVisibleShare = "all_visible_share", if operator.reads_table() => site.fact(Fact::AllVisibleShare);
    LeadingKey = "leading_key", if true => site.fact(Fact::LeadingKey);
    LeadingKeyCorrelation = "leading_key_correlation", if operator.sorts() || operator.hashes()
        => site.fact(Fact::LeadingKeyCorrelation);
    Aggregates = "aggregates", if operator.is_aggregate() || operator == Operator::WindowAgg
        => site.fact(Fact::PlainAggregates) + site.fact(Fact::NumericAggregates) + site.fact(Fact::OtherAggregates);
    JoinKind = "join_kind", if operator.is_join() => site.fact(Fact::JoinKind);
    InnerUnique = "inner_unique", if operator.is_join() => site.fact(Fact::InnerUnique);
    TopN = "top_n", if operator == Operator::Sort => site.sort_bound().unwrap_or(0.0);
    MemoryLoad = "memory_load", if !operator.reads_table() => site.memory_load();
    Indexes = "indexes", if operator.modifies() => site.fact(Fact::Indexes);
    Triggers = "triggers", if operator.modifies() || operator == Operator::Triggers
        => site.fact(Fact::ForeignKeyTriggers) + site.fact(Fact::UserTriggers);
    RowsPerKey = "rows_per_key", if operator.sorts() || operator.hashes()
        => ratio(site.input_rows(), site.fact(Fact::KeysDistinct));
    /// The value of the work terms, which that scaling function fills in.
    WorkTerms = "work_terms", if false => 0.0;
}

impl Feature {
    /// The origin of a calibration statement that varies this feature of `operator`.
    pub fn sweep(self, operator: Operator) -> Origin {
        Origin::Sweep { operator, feature_position: self as u32 }
    }

    /// Tables 1 and 2, and the row flow without which they would describe a single loop.
    pub fn is_in_paper(self) -> bool {
        self <= Self::SharePulled
    }
}

/// A value for every [`Feature`]; zero for those that the operator does not have.
#[derive(Clone, Debug, PartialEq)]
pub struct Features(pub [f32; Feature::COUNT]);

impl Features {
    pub fn get(&self, feature: Feature) -> f64 {
        f64::from(self[feature])
    }

    /// The most rows on any side of the operator.
    pub fn size(&self) -> f64 {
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

fn inner_width(site: Site) -> f64 {
    site.inner().map_or(0.0, |inner| inner.fact(Fact::Width))
}

fn inner_table_rows(site: Site) -> f64 {
    let table = site.inner().and_then(|inner| site.shape.below(inner.at, Operator::reads_table));
    table.map_or(0.0, |table| table.fact(Fact::TableRows))
}

fn hash_operations(site: Site) -> f64 {
    site.fact(Fact::Keys) * site.fact(Fact::GroupingSets).max(1.0)
}

/// Steps of the given kinds for a row that passes through the whole node.
fn steps(site: Site, kinds: &[Step]) -> f64 {
    site.node()
        .expression_work()
        .filter(|(_, step, _)| kinds.contains(step))
        .map(|(.., count)| count)
        .sum()
}
