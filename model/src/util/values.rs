//! A small sparse map from an enum to non-negative numbers.

use std::marker::PhantomData;

use serde::{Deserialize, Serialize};

use crate::error::{Result, intact};
use crate::stats::{MAX_VALUE, bounded};

/// The capacity of the first allocation, which holds the attributes of most nodes. Guessed.
const INITIAL_CAPACITY: usize = 24;

/// A number for each variant of an enum of up to 128 variants. A key that was never set reads as
/// zero, which is how a stored sample outlives the addition of a key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Values<K> {
    present: u128,
    /// One value for each bit of `present`, lowest bit first.
    packed: Vec<f32>,
    #[serde(skip)]
    key: PhantomData<K>,
}

impl<K> Default for Values<K> {
    fn default() -> Self {
        Self { present: 0, packed: Vec::new(), key: PhantomData }
    }
}

impl<K: Into<usize> + Copy> Values<K> {
    pub fn get(&self, key: K) -> f64 {
        self.find(key).map_or(0.0, |at| f64::from(self.packed[at]))
    }

    /// Lists the positions of the keys that were set, in order, with their values.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (usize, f64)> {
        let mut rest = self.present;
        self.packed.iter().map(move |&value| {
            let position = rest.trailing_zeros() as usize;
            rest &= rest.wrapping_sub(1);
            (position, f64::from(value))
        })
    }

    pub fn has(&self, key: K) -> bool {
        self.get(key) > 0.0
    }

    /// Stores `value`, taking anything negative or NaN as zero.
    #[inline]
    pub fn set(&mut self, key: K, value: f64) {
        let value = bounded(value) as f32;
        match self.find(key) {
            Ok(at) => self.packed[at] = value,
            Err(at) if value > 0.0 => {
                if self.packed.is_empty() {
                    self.packed.reserve(INITIAL_CAPACITY);
                }
                self.present |= 1 << key.into();
                self.packed.insert(at, value);
            }
            Err(_) => {}
        }
    }

    pub fn add(&mut self, key: K, value: f64) {
        self.set(key, self.get(key) + value);
    }

    /// Stores `value` if it is larger than what is there.
    pub fn raise(&mut self, key: K, value: f64) {
        self.set(key, self.get(key).max(value));
    }

    pub fn flag(&mut self, key: K, on: bool) {
        self.set(key, f64::from(u8::from(on)));
    }

    /// Returns where the key's value is in `packed`, or as an error where it would go.
    fn find(&self, key: K) -> std::result::Result<usize, usize> {
        // Bits are counted in one half at a time, because not every x86-64 processor has an
        // instruction for it, and most keys are in the lower half.
        let (key, low, high) = (key.into(), self.present as u64, (self.present >> 64) as u64);
        let (word, before) = if key < 64 { (low, 0) } else { (high, low.count_ones()) };
        let bit = 1 << (key % 64);
        let at = (before + (word & (bit - 1)).count_ones()) as usize;
        if word & bit == 0 { Err(at) } else { Ok(at) }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        intact(self.present.count_ones() as usize == self.packed.len(), "a value is missing")?;
        let in_range = |value: &f32| (0.0..=MAX_VALUE as f32).contains(value);
        intact(self.packed.iter().all(in_range), "a value is out of range")
    }
}

impl<K: Into<usize> + Copy> FromIterator<(K, f64)> for Values<K> {
    fn from_iter<I: IntoIterator<Item = (K, f64)>>(pairs: I) -> Self {
        let mut values = Self::default();
        for (key, value) in pairs {
            values.set(key, value);
        }
        values
    }
}
