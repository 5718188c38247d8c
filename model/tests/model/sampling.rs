//! How statements are told apart, how their samples are spaced out, and when those are worth training on.

use proptest::prelude::*;
use resource_model::eval::validation::has_news;
use resource_model::sampling::{CaptureRecord, MAX_INTERVAL_MS, fingerprint};
use resource_model::{Sample, Usage};

use crate::accuracy_floor::stored;
use crate::synthetic::{seeded, trained};

const LOOKUP: Usage = Usage { cpu_ms: 0.02, logical_reads: 4.0 };

fn known(usage: Usage) -> CaptureRecord {
    let mut record = CaptureRecord::default();
    for _ in 0..100 {
        record.count_capture();
        assert!(!record.observe(usage));
    }
    record
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn constants_comments_and_spaces_do_not_change_a_fingerprint(
        numbers in prop::collection::vec(any::<i32>(), 1..20),
        fraction in -1e9..1e9f64,
        text in "[^']*",
        comment in "[^*\n]*",
        space in "[ \t\r\n]+",
    ) {
        let list = numbers.iter().map(i32::to_string).collect::<Vec<_>>().join(", ");
        let own = format!(
            "/*{comment}*/SELECT a1{space}FROM t WHERE b IN ({list}) --{comment}\nAND c = '{text}' AND d < {fraction}"
        );
        let usual = "SELECT a1 FROM t WHERE b IN ($1) AND c = '' AND d < 0";
        prop_assert_eq!(fingerprint(own.as_bytes()), fingerprint(usual.as_bytes()));
    }

    #[test]
    fn a_name_changes_a_fingerprint(first in "[a-zé_][a-z0-9é]{0,8}", second in "[a-zé_][a-z0-9é]{0,8}") {
        let of = |name: &str| fingerprint(format!("SELECT {name} FROM t").as_bytes());
        prop_assert_eq!(of(&first) == of(&second), first == second);
    }

    #[test]
    fn trailing_space_changes_the_fingerprint_of_no_bytes(mut text in prop::collection::vec(any::<u8>(), 0..100)) {
        let before = fingerprint(&text);
        text.push(b' ');
        prop_assert_eq!(fingerprint(&text), before);
    }

    /// Processes write the words of a record without a lock, so any mixture of words can be read.
    #[test]
    fn any_words_give_an_interval_within_the_limit(words: [u64; CaptureRecord::WORDS], is_misestimated: bool) {
        let mut record = CaptureRecord::from_words(words);
        record.count_capture();
        record.observe(LOOKUP);
        prop_assert!((0.0..=MAX_INTERVAL_MS).contains(&record.interval_ms(is_misestimated)));
    }

    #[test]
    fn a_record_survives_packing(usages in prop::collection::vec((0.0..1e6f64, 0.0..1e9f64), 0..300)) {
        let mut record = CaptureRecord::default();
        for (cpu_ms, logical_reads) in usages {
            record.count_capture();
            record.observe(Usage { cpu_ms, logical_reads });
        }
        prop_assert_eq!(CaptureRecord::from_words(record.to_words()), record);
    }
}

#[test]
fn a_known_statement_waits_longest_if_it_is_light_and_well_estimated() {
    assert_eq!(CaptureRecord::from_words([0; CaptureRecord::WORDS]).interval_ms(false), 0.0);
    let (light, heavy) = (known(LOOKUP), known(Usage { cpu_ms: 1000.0, logical_reads: 1e5 }));
    assert_eq!(light.interval_ms(false), MAX_INTERVAL_MS);
    assert!(light.interval_ms(true) < MAX_INTERVAL_MS / 2.0);
    assert!(heavy.interval_ms(false) < 1000.0);
}

#[test]
fn only_several_outliers_in_a_row_make_a_statement_new() {
    let (mut record, changed) = (known(LOOKUP), Usage { logical_reads: 400.0, ..LOOKUP });
    for usage in [changed, changed, LOOKUP, changed, changed] {
        assert_eq!(record.observe(usage), usage == changed);
        assert_eq!(record.interval_ms(false), MAX_INTERVAL_MS);
    }
    record.observe(changed);
    assert_eq!(record.interval_ms(false), 0.0);
}

#[test]
fn samples_are_news_if_their_plan_is_new_or_their_usage_has_changed() {
    let samples = stored("shop-train");
    let learned = vec![samples[0].clone(); 50];
    let model = trained(&learned);
    assert!(!has_news(&model, &learned, &learned[..1]));

    let other = samples.iter().find(|own| own.plan.nodes.len() != learned[0].plan.nodes.len());
    assert!(has_news(&model, &learned, &[other.unwrap().clone()]));

    let range =
        model.estimate(&learned[0].plan).high.logical_reads - learned[0].usage().logical_reads;
    for more_reads in [range + 1.0, 1e7] {
        let mut changed: Vec<Sample> = learned.clone();
        changed
            .iter_mut()
            .for_each(|sample| sample.measurements[0].usage.logical_reads += more_reads);
        assert!(has_news(&model, &changed, &[]), "{more_reads}");
    }
}
