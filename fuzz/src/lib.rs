//! What both fuzz targets share.

use resource_model::plan::Plan;
use resource_model::{Model, Resource};

/// The input with its checksum put right, so that the fuzzer gets past it.
pub fn with_checksum(input: &[u8]) -> Vec<u8> {
    let mut bytes = input.to_vec();
    if bytes.len() >= 10 {
        let checksum = crc32fast::hash(&[&bytes[4..6], &bytes[10..]].concat());
        bytes[6..10].copy_from_slice(&checksum.to_le_bytes());
    }
    bytes
}

/// Whatever decodes has to give an estimate that makes sense.
pub fn check_estimate(model: &Model, plan: &Plan) {
    let estimate = model.estimate(plan);
    for &resource in Resource::ALL {
        let ends = [0.0, estimate.low[resource], estimate.usage[resource], estimate.high[resource]];
        assert!(ends.is_sorted() && ends[3].is_finite(), "{ends:?}");
    }
}
