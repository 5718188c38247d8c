//! Defines what each row of the benchmark trains on and tests on.

use std::path::Path;

use anyhow::Result;
use resource_model::estimate::Estimator;
use resource_model::estimate::speed::{CLASSES, Speed, VOTES, Vote};
use resource_model::train::{Options, train};
use resource_model::{Model, NoMonitor, Sample};

use super::collect::TPCH_SCALES;
use super::records::{self, Case, Set};
use crate::adhoc::SCHEMAS;

/// The databases that are tested cold, after other queries, and on statements seen before.
const DATABASES: [(&str, &str); 7] = [
    ("packages", "Debian's packages"),
    ("wordnet", "WordNet"),
    ("unihan", "Unihan, kept aside"),
    ("catalog", "catalog SQL"),
    ("search", "text search and trigrams"),
    ("spatial", "PostGIS"),
    ("tpcds", "TPC-DS's queries"),
];

pub struct Scenario {
    pub key: String,
    pub title: String,
    /// The sets to train on and to test on, for each database. Their results are pooled.
    folds: Vec<(Vec<String>, Vec<String>)>,
    pub has_memory_sets: bool,
    /// Whether the other techniques are scored on it too.
    pub has_baselines: bool,
}

pub fn all() -> Vec<Scenario> {
    let tpch = |purpose: &str, low: f64, high: f64| -> Vec<String> {
        let scales = TPCH_SCALES
            .iter()
            .map(|(scale, ..)| *scale)
            .filter(|scale| (low..=high).contains(scale));
        scales.map(|scale| format!("tpch-{scale}-{purpose}")).collect()
    };
    let sets = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect::<Vec<_>>();
    let adhoc = |training: &[&str]| {
        let fold = |(schema, _): &(&str, &str)| {
            let workload = training.iter().map(|purpose| format!("{schema}-{purpose}"));
            (
                sets(&["calibration"]).into_iter().chain(workload).collect(),
                vec![format!("{schema}-test")],
            )
        };
        SCHEMAS.iter().map(fold).collect::<Vec<_>>()
    };
    let (training, tests) = (tpch("train", 0.0, 1.0), tpch("test", 0.0, 1.0));
    let mut seen = adhoc(&["train", "test"]);
    seen.push(([&training[..], &tests].concat(), tests.clone()));
    let scenario = |key: &str, title: &str, folds| Scenario {
        key: key.to_owned(),
        title: title.to_owned(),
        has_baselines: true,
        folds,
        has_memory_sets: matches!(key, "tpch" | "tpcds" | "adhoc" | "adhoc200"),
    };
    let mut all = vec![
        scenario("tpch", "TPC-H → unseen parameters", vec![(training.clone(), tests)]),
        scenario(
            "larger",
            "small scales → at least 5× larger",
            vec![(tpch("train", 0.0, 0.04), tpch("test", 0.2, 1.0))],
        ),
        scenario(
            "smaller",
            "large scales → small",
            vec![(tpch("train", 0.1, 1.0), tpch("test", 0.0, 0.02))],
        ),
        scenario(
            "tpcds",
            "calibration and TPC-H → TPC-DS's queries",
            vec![([sets(&["calibration"]), training].concat(), sets(&["tpcds-test"]))],
        ),
        scenario("adhoc", "calibration alone → ad-hoc queries on a new database", adhoc(&[])),
        scenario("adhoc200", "… after 200 other queries there", adhoc(&["train"])),
        scenario("seen", "a statement seen before", seen),
        scenario(
            "oltp",
            "calibration alone → short OLTP statements",
            vec![(sets(&["calibration"]), sets(&["oltp-test"]))],
        ),
        scenario(
            "oltp200",
            "… after 210 other such statements",
            vec![(sets(&["calibration", "oltp-train"]), sets(&["oltp-test"]))],
        ),
    ];
    for (name, title) in DATABASES {
        let [train, test] = ["train", "test"].map(|purpose| format!("{name}-{purpose}"));
        let rows = [
            ("0", format!("calibration alone → {title}"), sets(&["calibration"])),
            ("200", "… after 200 other queries there".to_owned(), sets(&["calibration", &train])),
            ("-seen", "… seen before".to_owned(), sets(&["calibration", &train, &test])),
        ];
        all.extend(rows.map(|(suffix, title, training)| Scenario {
            has_baselines: false,
            ..scenario(&format!("{name}{suffix}"), &title, vec![(training, sets(&[&test]))])
        }));
    }
    all
}

pub struct Fold {
    pub training: Set,
    pub tests: Set,
    pub model: Model,
    /// The name of the set that ran on the same database under varied memory settings.
    pub memory_set: Option<String>,
}

impl Fold {
    /// Returns the estimator for each test statement. It follows the machine's speed from the runs
    /// of the test statements before that one, as the extension does from those that it captures.
    pub fn estimators(&self) -> Vec<Estimator<'_, '_>> {
        let (mut votes, mut counts) = ([None; VOTES], [0; CLASSES]);
        let next = |case: &Case| {
            let speed = Speed::from_votes(&votes);
            if let Some(vote) = Vote::of(&self.model, &case.sample) {
                // The run that counts is the one that the statement is judged by.
                let log_ratio =
                    vote.log_ratio + (case.truth.cpu_ms / case.sample.usage().cpu_ms).ln();
                votes[vote.position(counts[vote.class()])] = Some(log_ratio);
                counts[vote.class()] += 1;
            }
            Estimator { speed, ..self.model.estimator() }
        };
        self.tests.cases.iter().map(next).collect()
    }
}

impl Set {
    pub fn samples(&self) -> Vec<&Sample> {
        self.cases.iter().map(|case| &case.sample).collect()
    }
}

/// Trains a model on this run's calibration. It takes the place of the built-in model, which every
/// training in a database starts from.
pub fn base_model(folder: &Path) -> Result<Model> {
    let calibration = records::read(folder, &["calibration"])?;
    let options = Options { iterations: crate::builtin::ITERATIONS, ..Options::default() };
    let model = train(&calibration.samples(), &Model::nominal(), &options, &mut NoMonitor)?.model;
    Ok(Model { trained_on_this_machine: false, ..model })
}

impl Scenario {
    pub fn train(&self, folder: &Path, base: &Model) -> Result<Vec<Fold>> {
        let fold = |(training, tests): &(Vec<String>, Vec<String>)| {
            let database = tests
                .first()
                .and_then(|set| set.split('-').next())
                .filter(|_| self.has_memory_sets);
            let memory_set = database.map(|database| format!("{database}-memory"));
            let is_repeated = tests.iter().all(|set| training.contains(set));
            let (training, mut tests) =
                (records::read(folder, training)?, records::read(folder, tests)?);
            if is_repeated {
                // The estimate is judged by a run that came after those that it learned from.
                for case in &mut tests.cases {
                    (case.truth, case.elapsed_ms) = (case.later.usage, case.later.elapsed_ms);
                }
            }
            let model =
                train(&training.samples(), base, &Options::default(), &mut NoMonitor)?.model;
            Ok(Fold { training, tests, model, memory_set })
        };
        self.folds.iter().map(fold).collect()
    }
}
