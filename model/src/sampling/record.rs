//! What the samples of one statement have used, and so how soon the next is due.
//!
//! A new statement is captured at every run. Then the interval doubles with each sample, up to a
//! limit that is lower for a heavy or a badly estimated statement. A sample that is unlike the
//! earlier ones makes the next due at once, and several in a row make the statement new again.

use crate::sample::{Resource, Usage};

/// A new statement is captured at this many runs. Derived from the 50 new samples that background
/// training needs, with a margin for runs that give no sample.
const FIRST_CAPTURES: u16 = 64;
/// The interval after those. Guessed.
const FIRST_INTERVAL_MS: f64 = 50.0;
/// The longest interval. Derived from the aim of learning a change within a minute.
pub const MAX_INTERVAL_MS: f64 = 20_000.0;
/// A badly estimated statement is captured this many times as often. Guessed.
const MISESTIMATED_FACTOR: f64 = 4.0;
/// This many outliers in a row are a change. Guessed.
const OUTLIERS_OF_A_CHANGE: u8 = 3;
/// An outlier is over this many standard deviations from the mean of the log usage. Guessed.
const OUTLIER_STDDEVS: f64 = 3.0;
/// The mean and the variance follow about this many of the latest samples. Guessed.
const REMEMBERED_SAMPLES: u16 = 32;
/// These are added to a usage before it is compared, since cold caches alone make such differences.
/// Guessed.
const NOISE: Usage = Usage { cpu_ms: 0.1, logical_reads: 2.0 };
/// Usages within these factors of each other count as the same. Guessed.
const TOLERANCE: Usage = Usage { cpu_ms: 2.0, logical_reads: 1.3 };

/// Returns whether an estimate is further from the truth than one run is from the next.
pub fn is_misestimated(estimate: Usage, actual: Usage) -> bool {
    let distance = |r| (log_usage(estimate, r) - log_usage(actual, r)).abs();
    Resource::ALL.iter().any(|&r| distance(r) > TOLERANCE[r].ln())
}

fn log_usage(usage: Usage, resource: Resource) -> f64 {
    (usage[resource] + NOISE[resource]).ln()
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct CaptureRecord {
    /// The runs that were chosen for capture since the statement was new. Not all gave a sample.
    captures: u16,
    samples: u8,
    outliers: u8,
    /// The mean and the variance of each resource's log usage.
    moments: [[f32; 2]; Resource::COUNT],
}

impl CaptureRecord {
    pub const WORDS: usize = 1 + Resource::COUNT;

    pub fn count_capture(&mut self) {
        self.captures = self.captures.saturating_add(1);
    }

    /// Adds a sample. Returns whether it is an outlier, so that the next run should be captured too.
    pub fn observe(&mut self, usage: Usage) -> bool {
        let is_outlier = self.captures >= FIRST_CAPTURES && self.is_outlier(usage);
        self.outliers = if is_outlier { self.outliers.saturating_add(1) } else { 0 };
        if self.outliers >= OUTLIERS_OF_A_CHANGE {
            *self = Self::default();
        } else if !is_outlier {
            self.samples = self.samples.saturating_add(1);
            let weight = 1.0 / f32::from(REMEMBERED_SAMPLES.min(self.samples.into()));
            for (&resource, [mean, variance]) in Resource::ALL.iter().zip(&mut self.moments) {
                let deviation = log_usage(usage, resource) as f32 - *mean;
                *mean += weight * deviation;
                *variance = (1.0 - weight) * (*variance + weight * deviation.powi(2));
            }
        }
        is_outlier
    }

    fn is_outlier(&self, usage: Usage) -> bool {
        Resource::ALL.iter().zip(self.moments).any(|(&resource, [mean, variance])| {
            let usual = OUTLIER_STDDEVS * f64::from(variance).sqrt();
            (log_usage(usage, resource) - f64::from(mean)).abs()
                > usual.max(TOLERANCE[resource].ln())
        })
    }

    /// Returns the time from one capture to the next.
    pub fn interval_ms(&self, is_misestimated: bool) -> f64 {
        let Some(doublings) = self.captures.checked_sub(FIRST_CAPTURES) else { return 0.0 };
        let cpu_ms = f64::from(self.moments[Resource::Cpu as usize][0]).exp();
        let urgency =
            cpu_ms.max(1.0).sqrt() * if is_misestimated { MISESTIMATED_FACTOR } else { 1.0 };
        (FIRST_INTERVAL_MS * f64::from(doublings).exp2()).min(MAX_INTERVAL_MS / urgency)
    }

    /// Packs the record for shared memory. Words that are all zero are a new record.
    pub fn to_words(self) -> [u64; Self::WORDS] {
        let counts = u64::from(self.captures) << 16
            | u64::from(self.samples) << 8
            | u64::from(self.outliers);
        let [cpu, reads] = self.moments.map(|[mean, variance]| {
            u64::from(mean.to_bits()) << 32 | u64::from(variance.to_bits())
        });
        [counts, cpu, reads]
    }

    pub fn from_words([counts, cpu, reads]: [u64; Self::WORDS]) -> Self {
        Self {
            captures: (counts >> 16) as u16,
            samples: (counts >> 8) as u8,
            outliers: counts as u8,
            moments: [cpu, reads]
                .map(|word| [word >> 32, word].map(|bits| f32::from_bits(bits as u32))),
        }
    }
}
