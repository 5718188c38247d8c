//! The sparse map that holds a node's attributes.

use proptest::collection::vec;
use proptest::prelude::*;
use resource_model::Values;

use crate::synthetic::seeded;

const KEYS: u8 = 128;

proptest! {
    #![proptest_config(seeded(64))]

    /// The longer series set nearly every key, and the values include zero.
    #[test]
    fn values_read_as_an_array_does_before_and_after_storing(
        writes in vec((0..KEYS, 0..10u8), 0..1000),
    ) {
        let (mut values, mut expected) = (Values::default(), [0.0; KEYS as usize]);
        for (key, value) in writes {
            values.set(key, f64::from(value));
            expected[usize::from(key)] = f64::from(value);
        }
        let stored = serde_json::to_string(&values).unwrap();
        let decoded: Values<u8> = serde_json::from_str(&stored).unwrap();
        prop_assert_eq!(&decoded, &values);
        prop_assert_eq!((0..KEYS).map(|key| decoded.get(key)).collect::<Vec<_>>(), expected);
    }
}
