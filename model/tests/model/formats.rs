//! Tests the stored forms of samples and models.

use std::cell::Cell;
use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::test_runner::TestRunner;
use resource_model::cost::work::Term;
use resource_model::facts::{ColumnFact, DataType, DateField, TableFact};
use resource_model::learn::features::Feature;
use resource_model::plan::{
    Attribute, IndexMethod, JoinKind, KeyKind, Node, Operator, Role, Slot, Step,
};
use resource_model::{Counter, Error, MAX_SAMPLE_BYTES, Model, RawSample, Sample, Values};

use crate::any_facts::{any_raw_sample, without_facts};
use crate::properties::assert_sane;
use crate::synthetic::{built_in, seeded, trained, workload};

static SAMPLES: LazyLock<Vec<Sample>> = LazyLock::new(|| workload(1, 40, 1e3..1e5));
static MODEL: LazyLock<Vec<u8>> = LazyLock::new(|| trained(&SAMPLES).to_bytes().unwrap());

/// Changes bytes of the body and puts the checksum right, so that only validation can notice.
fn forged(original: &[u8], changes: &[(prop::sample::Index, u8)]) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for (at, value) in changes {
        bytes[10 + at.index(original.len() - 10)] = *value;
    }
    let checksum = crc32fast::hash(&[&bytes[4..6], &bytes[10..]].concat());
    bytes[6..10].copy_from_slice(&checksum.to_le_bytes());
    bytes
}

fn changes() -> impl Strategy<Value = Vec<(prop::sample::Index, u8)>> {
    prop::collection::vec(
        (any::<prop::sample::Index>(), prop_oneof![any::<u8>(), 250..=255u8, Just(0x7f)]),
        1..4,
    )
}

#[test]
fn a_model_comes_back_unchanged() {
    assert_eq!(Model::from_bytes(&MODEL).unwrap(), trained(&SAMPLES));
    assert_eq!(forged(&MODEL, &[]), *MODEL);
}

#[test]
fn the_built_in_model_is_small_and_claims_no_machine() {
    assert!(
        built_in().to_bytes().unwrap().len() <= 1_000_000 && !built_in().trained_on_this_machine
    );
}

#[test]
fn each_kind_of_bad_input_is_named() {
    let mut newer = MODEL.clone();
    newer[4] = 3;
    assert_eq!(Model::from_bytes(&newer), Err(Error::NewerFormat { found: 3, supported: 2 }));
    assert!(
        matches!(Sample::from_bytes(&MODEL), Err(Error::Damaged(reason)) if reason.contains("signature"))
    );
    assert!(matches!(
        Sample::from_bytes(&vec![0; MAX_SAMPLE_BYTES + 1]),
        Err(Error::TooLarge { .. })
    ));
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn a_sample_comes_back_unchanged(sample in any_raw_sample()) {
        prop_assert_eq!(RawSample::from_bytes(&sample.to_bytes().unwrap()), Ok(sample));
    }

    #[test]
    fn any_facts_give_a_sane_estimate(sample in any_raw_sample()) {
        let mut sample = sample.interpret();
        assert_sane(&Model::nominal(), &sample.plan);
        // Calls, key columns, searches and inferences are never stored.
        for node in &mut sample.plan.nodes {
            (node.calls, node.key_columns, node.search, node.inferences) = Default::default();
        }
        // Whatever is guessed is within the bounds that decoding insists on.
        prop_assert_eq!(Sample::from_bytes(&without_facts(&sample).to_bytes().unwrap()), Ok(sample));
    }

    #[test]
    fn accidental_damage_is_always_noticed(at in any::<prop::sample::Index>(), bit in 0..8u8) {
        let (mut bytes, at) = (MODEL.clone(), at.index(MODEL.len()));
        prop_assert!(Model::from_bytes(&bytes[..at]).is_err());
        bytes[at] ^= 1u8 << bit;
        prop_assert!(Model::from_bytes(&bytes).is_err());
    }
}

/// Runs `check` on forged values, and requires that some of them were opened and some refused.
fn forging<T: std::fmt::Debug>(inputs: impl Strategy<Value = T>, check: impl Fn(T) -> bool) {
    let counts = [Cell::new(0), Cell::new(0)];
    let result = TestRunner::new(seeded(3000)).run(&inputs, |input| {
        counts[usize::from(check(input))].update(|count| count + 1);
        Ok(())
    });
    result.unwrap();
    assert!(counts.iter().all(|count| count.get() > 300), "refused and opened: {counts:?}");
}

#[test]
fn a_forged_model_is_refused_or_harmless() {
    forging(changes(), |changes| {
        let Ok(model) = Model::from_bytes(&forged(&MODEL, &changes)) else { return false };
        SAMPLES[..3].iter().for_each(|sample| assert_sane(&model, &sample.plan));
        true
    });
}

#[test]
fn a_forged_sample_is_refused_or_harmless() {
    forging((any_raw_sample(), changes()), |(sample, changes)| {
        let bytes = forged(&sample.to_bytes().unwrap(), &changes);
        let (Ok(sample), model) = (Sample::from_bytes(&bytes), Model::nominal()) else {
            return false;
        };
        assert_sane(&model, &sample.plan);
        assert!(model.estimator().estimate_with_true_rows(&sample).usage.cpu_ms.is_finite());
        true
    });
}

/// Emptying any list that the facts refer to must be noticed, or interpretation would panic.
#[test]
fn a_sample_whose_facts_refer_to_nothing_is_refused() {
    let damages: [fn(&mut RawSample); 5] = [
        |sample| sample.facts.catalog.tables.clear(),
        |sample| sample.facts.catalog.columns.clear(),
        |sample| sample.facts.catalog.functions.clear(),
        |sample| sample.facts.nodes.iter_mut().for_each(|node| node.branches.truncate(1)),
        |sample| {
            sample.facts.reported.nodes = vec![Node::new(Operator::Result, None, Role::Root)];
            sample.facts.nodes.truncate(1);
            sample.measurements.truncate(1);
        },
    ];
    for damage in damages {
        let refusals = Cell::new(0);
        let result = TestRunner::new(seeded(1000)).run(&any_raw_sample(), |mut sample| {
            damage(&mut sample);
            if let Err(error) = Sample::from_bytes(&sample.to_bytes()?) {
                prop_assert!(matches!(error, Error::Damaged(_)));
                refusals.update(|count| count + 1);
            }
            Ok(())
        });
        result.unwrap();
        assert!(refusals.get() > 50, "{refusals:?}");
    }
}

/// Stored samples and models refer to these by position, so a list may only grow at its end.
#[test]
fn stored_positions_never_move() {
    macro_rules! names {
        ($($kind:ident),+) => {
            [$(format!("{}: {}\n", stringify!($kind), $kind::ALL.iter().map(|own| own.name()).collect::<Vec<_>>().join(", "))),+]
        };
    }
    let current = names!(
        Operator,
        Role,
        Attribute,
        Slot,
        Step,
        JoinKind,
        KeyKind,
        Counter,
        Feature,
        Term,
        TableFact,
        ColumnFact,
        DataType,
        DateField,
        IndexMethod
    );
    assert_eq!(current.concat(), include_str!("../samples/positions.txt"));
}

/// An earlier release wrote samples without some attributes, and a later one may write more.
#[test]
fn a_sample_opens_with_fewer_facts_or_more() {
    let original = &SAMPLES[0];
    let mut fewer = original.clone();
    fewer.plan.nodes.iter_mut().for_each(|node| node.attributes = Default::default());
    assert_sane(
        &built_in(),
        &Sample::from_bytes(&without_facts(&fewer).to_bytes().unwrap()).unwrap().plan,
    );

    let mut attributes = serde_json::to_string(&original.plan.nodes[0].attributes).unwrap();
    let mut unknown: Values<usize> = serde_json::from_str(&attributes).unwrap();
    unknown.set(Attribute::COUNT, 7.0);
    attributes = serde_json::to_string(&unknown).unwrap();
    let mut more = original.clone();
    more.plan.nodes[0].attributes = serde_json::from_str(&attributes).unwrap();
    let (model, opened) =
        (built_in(), Sample::from_bytes(&without_facts(&more).to_bytes().unwrap()).unwrap());
    assert_ne!(opened, *original);
    assert_eq!(model.estimate(&opened.plan), model.estimate(&original.plan));
}

/// Every `f32` of the corrections is checked, so a forged infinity is refused wherever it stands.
#[test]
fn a_correction_that_is_not_finite_is_refused() {
    let model = Model::from_bytes(&MODEL).unwrap();
    let bare = Model { corrections: Default::default(), ..model.clone() }.to_bytes().unwrap();
    let start = (10..).find(|&at| MODEL[at] != bare[at]).unwrap();
    let mut refused = 0;
    for at in start..start + MODEL.len() - bare.len() {
        let mut bytes = MODEL.clone();
        bytes[at..at + 4].copy_from_slice(&f32::INFINITY.to_le_bytes());
        match Model::from_bytes(&forged(&bytes, &[])) {
            Ok(opened) => assert!(!format!("{:?}", opened.corrections).contains(": inf"), "{at}"),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 100, "{refused}");
}
