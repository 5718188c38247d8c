//! Fuzzes the decoder of models: any model that it accepts must give a sane estimate.

#![no_main]

use std::sync::LazyLock;

use resource_fuzz::{check_estimate, with_checksum};
use resource_model::{Model, Sample};

/// The first of the stored TPC-H samples. Each sample in the file follows its four-byte length.
static SAMPLE: LazyLock<Sample> = LazyLock::new(|| {
    let file = include_bytes!("../../model/tests/samples/tpch-test.samples");
    let (length, rest) = file.split_first_chunk().expect("the file is not empty");
    Sample::from_bytes(&rest[..u32::from_le_bytes(*length) as usize])
        .expect("the first sample is valid")
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(model) = Model::from_bytes(&with_checksum(input)) {
        check_estimate(&model, &SAMPLE.plan);
    }
});
