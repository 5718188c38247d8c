#![no_main]

use std::sync::LazyLock;

use resource_fuzz::{check_estimate, with_checksum};
use resource_model::train::{Options, train};
use resource_model::{Model, NoMonitor, Sample};

static NOMINAL: LazyLock<Model> = LazyLock::new(Model::nominal);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(sample) = Sample::from_bytes(&with_checksum(input)) {
        check_estimate(&NOMINAL, &sample.plan);
        if let Ok(trained) = train(&[&sample], &NOMINAL, &Options::default(), &mut NoMonitor) {
            let stored = trained.model.to_bytes().expect("a small model can be stored");
            check_estimate(&Model::from_bytes(&stored).expect("and read again"), &sample.plan);
        }
    }
});
