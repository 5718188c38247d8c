//! A small sparse map from an enum to non-negative numbers.

use std::marker::PhantomData;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::error::{Result, intact};
use crate::stats::{MAX_VALUE, bounded};

/// The capacity of the first allocation, which holds the attributes of most nodes. Guessed.
const INITIAL_CAPACITY: usize = 24;
/// The room in a copy for further keys, which holds the inferred attributes of most nodes. Guessed.
const SPARE_CAPACITY: usize = 8;

/// The number of set bits in each byte. Not every x86-64 processor has an instruction that counts
/// them, and this look-up takes fewer instructions than the arithmetic that replaces it.
const BIT_COUNTS: [u8; 256] = {
    let (mut counts, mut byte) = ([0; 256], 0);
    while byte < counts.len() {
        counts[byte] = byte.count_ones() as u8;
        byte += 1;
    }
    counts
};

/// A number for each variant of an enum of up to 128 variants. A key that was never set reads as
/// zero, which is how a stored sample outlives the addition of a key.
#[derive(Clone, Debug, PartialEq)]
pub struct Values<K> {
    /// A bit for each key that was set, lowest key first.
    present: [u8; 16],
    /// For each byte of `present`, the number of set bits in the bytes before it.
    before: [u8; 16],
    /// One value for each bit of `present`, lowest bit first.
    packed: Vec<f32>,
    key: PhantomData<K>,
}

/// The stored form of [`Values`].
#[derive(Serialize, Deserialize)]
struct Stored<Packed> {
    present: u128,
    packed: Packed,
}

impl<K> Serialize for Values<K> {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        Stored { present: u128::from_le_bytes(self.present), packed: &self.packed }
            .serialize(serializer)
    }
}

impl<'de, K> Deserialize<'de> for Values<K> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        let Stored { present, packed } = Stored::deserialize(deserializer)?;
        let (present, mut before) = (present.to_le_bytes(), [0; 16]);
        for at in 1..before.len() {
            before[at] = before[at - 1] + BIT_COUNTS[usize::from(present[at - 1])];
        }
        Ok(Self { present, before, packed, key: PhantomData })
    }
}

impl<K> Default for Values<K> {
    fn default() -> Self {
        Self { present: [0; 16], before: [0; 16], packed: Vec::new(), key: PhantomData }
    }
}

impl<K: Into<usize> + Copy> Values<K> {
    pub fn get(&self, key: K) -> f64 {
        self.find(key).map_or(0.0, |at| f64::from(self.packed[at]))
    }

    /// Lists the positions of the keys that were set, in order, with their values.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (usize, f64)> {
        let mut rest = u128::from_le_bytes(self.present);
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
            Err(at) if value > 0.0 => self.insert(key.into(), at, value),
            Err(_) => {}
        }
    }

    fn insert(&mut self, key: usize, at: usize, value: f32) {
        if self.packed.is_empty() {
            self.packed = Vec::with_capacity(INITIAL_CAPACITY);
        }
        self.packed.insert(at, value);
        self.present[key / 8] |= 1 << (key % 8);
        // One addition counts the key for all later bytes. No count reaches 256, so none carries.
        let later_bytes = u128::from_le_bytes([1; 16]) << 8 << (key / 8 * 8);
        self.before = (u128::from_le_bytes(self.before) + later_bytes).to_le_bytes();
    }

    /// Returns a copy that can take a few more keys before it has to be allocated again.
    pub(crate) fn clone_with_room(&self) -> Self {
        let mut packed = Vec::with_capacity(self.packed.len() + SPARE_CAPACITY);
        packed.extend_from_slice(&self.packed);
        Self { packed, ..*self }
    }

    #[inline]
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
        let key = key.into();
        let (byte, bit) = (self.present[key / 8], 1 << (key % 8));
        let at = usize::from(self.before[key / 8] + BIT_COUNTS[usize::from(byte & (bit - 1))]);
        if byte & bit == 0 { Err(at) } else { Ok(at) }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let count = u128::from_le_bytes(self.present).count_ones();
        intact(count as usize == self.packed.len(), "a value is missing")?;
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
