//! Plans with a known cost, so that a model's answer can be checked against the truth.

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use resource_model::plan::{Attribute, Node, Operator, Plan, Role};
use resource_model::train::{Options, train};
use resource_model::{Counter, Digest, Measurement, Model, NoMonitor, Origin, Sample, Usage};

pub fn random(seed: u64) -> Pcg64Mcg {
    Pcg64Mcg::seed_from_u64(seed)
}

pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(2012);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}

/// `SELECT * FROM t WHERE … ORDER BY …`.
#[derive(Clone, Copy)]
pub struct Query {
    pub table_rows: f64,
    pub width: f64,
    pub selectivity: f64,
    /// What the planner takes the selectivity to be.
    pub planned_selectivity: f64,
    pub literal: u64,
}

impl Query {
    pub fn draw(random: &mut Pcg64Mcg, table_rows: std::ops::Range<f64>) -> Self {
        let selectivity = random.random_range(0.1..1.0);
        Self {
            table_rows: random.random_range(table_rows).round(),
            width: random.random_range(20.0..200.0_f64).round(),
            selectivity,
            planned_selectivity: selectivity,
            literal: random.random(),
        }
    }

    fn pages(self) -> f64 {
        (self.table_rows * (self.width + 28.0) / 8192.0).ceil()
    }

    pub fn plan(self) -> Plan {
        let rows = (self.table_rows * self.planned_selectivity).round().max(1.0);
        let common = [
            (Attribute::Rows, rows),
            (Attribute::Width, self.width),
            (Attribute::TotalCost, self.pages() + self.table_rows / 100.0),
        ];
        let mut sort = Node::new(Operator::Sort, None, Role::Root);
        sort.attributes = common.into_iter().chain([(Attribute::Keys, 1.0)]).collect();
        let mut scan = Node::new(Operator::SeqScan, Some(0), Role::Outer);
        let table = [
            (Attribute::TableRows, self.table_rows),
            (Attribute::TablePages, self.pages()),
            (Attribute::CachePages, 1e15),
            (Attribute::Conditions, 1.0),
        ];
        scan.attributes = common.into_iter().chain(table).collect();
        (scan.relation, scan.filter, scan.literals) = (Digest(1), Digest(2), Digest(self.literal));
        Plan { nodes: vec![sort, scan] }
    }

    /// The Sort's and the Seq Scan's.
    fn true_usage(self) -> [Usage; 2] {
        let rows = (self.table_rows * self.selectivity).round();
        [
            Usage { cpu_ms: 2e-5 * rows * (rows + 1.0).log2(), logical_reads: 0.0 },
            Usage {
                cpu_ms: self.table_rows * (1e-4 + 4e-7 * self.width),
                logical_reads: self.pages(),
            },
        ]
    }

    pub fn truth(self) -> Usage {
        self.true_usage().into_iter().sum()
    }

    /// A run, with up to 5% of noise on its CPU time.
    pub fn run(self, random: &mut Pcg64Mcg) -> Sample {
        let rows = (self.table_rows * self.selectivity).round();
        let measure = |(usage, filtered): (Usage, f64)| Measurement {
            usage: Usage { cpu_ms: usage.cpu_ms * random.random_range(0.95..1.05), ..usage },
            counters: [
                (Counter::Rows, rows),
                (Counter::FilteredRows, filtered),
                (Counter::Loops, 1.0),
                (Counter::FinishedLoops, 1.0),
            ]
            .into_iter()
            .collect(),
        };
        let measurements =
            self.true_usage().into_iter().zip([0.0, self.table_rows - rows]).map(measure).collect();
        Sample { plan: self.plan(), measurements, origin: Origin::Workload }
    }
}

pub fn workload(seed: u64, count: usize, table_rows: std::ops::Range<f64>) -> Vec<Sample> {
    let mut random = random(seed);
    (0..count).map(|_| Query::draw(&mut random, table_rows.clone()).run(&mut random)).collect()
}

pub fn refs(samples: &[Sample]) -> Vec<&Sample> {
    samples.iter().collect()
}

pub fn trained(samples: &[Sample]) -> Model {
    train(&refs(samples), &Model::nominal(), &Options::default(), &mut NoMonitor).unwrap().model
}

/// The model that the extension ships with.
pub fn built_in() -> Model {
    Model::from_bytes(include_bytes!("../../../data/builtin.model")).unwrap()
}

#[track_caller]
pub fn assert_within(factor: f64, estimate: f64, truth: f64) {
    assert!(
        estimate <= truth * factor && truth <= estimate * factor,
        "{estimate} is not within {factor}x of {truth}"
    );
}
