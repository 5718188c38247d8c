//! Helpers for both fuzz targets, `model.rs` and `sample.rs`.

use std::ops::Range;

use resource_model::plan::Plan;
use resource_model::{Model, Resource};

/// Where stored bytes have their format version. Derived from the model crate's envelope.
const VERSION: Range<usize> = 4..6;
/// Where they have their checksum, which the body follows. Derived from the same envelope.
const CHECKSUM: Range<usize> = 6..10;

/// Returns the input with a correct checksum, so that the fuzzer reaches the decoder behind it.
pub fn with_checksum(input: &[u8]) -> Vec<u8> {
    let mut bytes = input.to_vec();
    if bytes.len() >= CHECKSUM.end {
        let checksum = crc32fast::hash(&[&bytes[VERSION], &bytes[CHECKSUM.end..]].concat());
        bytes[CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
    }
    bytes
}

/// Asserts that the estimate for `plan` is finite, not negative, and inside its interval.
pub fn check_estimate(model: &Model, plan: &Plan) {
    let estimate = model.estimate(plan);
    for &resource in Resource::ALL {
        let ends = [0.0, estimate.low[resource], estimate.usage[resource], estimate.high[resource]];
        assert!(ends.is_sorted() && ends[3].is_finite(), "{ends:?}");
    }
}
