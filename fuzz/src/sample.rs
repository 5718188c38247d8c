//! Fuzzes the decoder of samples: any sample that it accepts must give a sane estimate, and must
//! train a model unless none of its nodes ran.

#![no_main]

use std::sync::LazyLock;

use resource_fuzz::{check_estimate, with_checksum};
use resource_model::train::{Options, train};
use resource_model::{Counter, Error, Model, NoMonitor, Sample};

static NOMINAL: LazyLock<Model> = LazyLock::new(Model::nominal);

/// Returns whether any node of the sample ran. A pseudo-operator always runs once.
fn has_run(sample: &Sample) -> bool {
    sample.plan.nodes.iter().any(|node| node.operator.is_pseudo())
        || sample.measurements.iter().any(|measurement| measurement.counters.has(Counter::Loops))
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(sample) = Sample::from_bytes(&with_checksum(input)) else { return };
    check_estimate(&NOMINAL, &sample.plan);
    // A lone sample is never held out for testing.
    let trained = train(&[&sample], &NOMINAL, &Options::default(), &mut NoMonitor);
    if has_run(&sample) {
        let model = trained.expect("a sample that ran trains a model").model;
        let stored = model.to_bytes().expect("a small model can be stored");
        let model = Model::from_bytes(&stored).expect("a stored model can be read");
        check_estimate(&model, &sample.plan);
    } else {
        assert_eq!(trained.err(), Some(Error::NoSamples));
    }
});
