//! Decides during a round when a driver stops, and how many of its rows it hands on.
//!
//! The server calls this from inside the executor, so nothing here allocates or can panic.

use super::strategy::{Driver, INDEX_ENTRY_MS};
use crate::stats::ratio;

/// The drivers have this share of a round. The rest is for the nodes that work after their input has
/// ended, such as a Sort. Guessed.
const DRIVING_SHARE: f64 = 0.9;
/// A driver goes on past its quota if it can end within this share of the time that is left. Guessed.
const FINISHING_SHARE: f64 = 0.6;
/// A driver whose own work takes at most this share of its quota reads all of its source. Guessed.
const WHOLE_SOURCE_SHARE: f64 = 0.6;
/// Any other spends at least this share on reading, and so on coming by more clusters. Guessed.
const READING_SHARE: f64 = 0.3;
/// A driver hands on every row for this share of its quota, unless it is expected to need this many
/// times the quota. Both are guessed.
const UNTHINNED_SHARE: f64 = 0.25;
const HOPELESS_FACTOR: f64 = 3.0;
/// A driver holds rows back for this share of its quota, or for longer if it can then read all of its
/// source within this larger share. Both are guessed.
const DEFERRING_SHARE: f64 = 0.3;
const WHOLE_DEFERRING_SHARE: f64 = 0.7;
/// The expected times and counts weigh as much as this many rows that were measured. Guessed.
const PRIOR_ROWS: f64 = 2.0;
/// No driver means to hand on fewer rows than this, or less than this share. Both are guessed.
const MIN_KEPT_ROWS: f64 = 2.0;
const MIN_KEPT_SHARE: f64 = 1e-4;

/// How far a driver has got.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// The time in the driver and in the rest of its pipeline.
    pub spent_ms: f64,
    /// The part of that which the rest of the pipeline took.
    pub rest_ms: f64,
    /// The share of its source that it has read, if that is known.
    pub share: Option<f64>,
    /// The rows that it has examined or stepped over.
    pub passed_over: f64,
    /// The rows that it could have handed on, and those that it did.
    pub offered: f64,
    pub kept: f64,
}

/// The time that is left in a round, and the weight of the drivers that have not ended.
pub struct Pace {
    end_ms: f64,
    weight_left: f64,
}

impl Pace {
    pub fn new<'a>(round_ms: f64, drivers: impl Iterator<Item = &'a Driver>) -> Self {
        Self { end_ms: DRIVING_SHARE * round_ms, weight_left: drivers.map(|own| own.weight).sum() }
    }

    /// Leaves the time that a driver has not used to the others.
    pub fn on_end(&mut self, driver: &Driver) {
        self.weight_left -= driver.weight;
    }

    fn quota_ms(&self, driver: &Driver, spent_ms: f64, now_ms: f64) -> f64 {
        (self.end_ms - now_ms + spent_ms)
            * ratio(driver.weight, self.weight_left.max(driver.weight))
    }

    /// Returns whether a driver that holds its rows back may go on doing so.
    pub fn may_defer(&self, driver: &Driver, progress: Progress, now_ms: f64) -> bool {
        let (spent_ms, share) = (progress.spent_ms, progress.share.unwrap_or(0.0));
        let quota_ms = self.quota_ms(driver, spent_ms, now_ms);
        spent_ms < DEFERRING_SHARE * quota_ms || spent_ms < share * WHOLE_DEFERRING_SHARE * quota_ms
    }

    /// Returns the share of its next rows that a driver should hand on, or `None` if it should stop.
    /// `now_ms` counts from the start of the round.
    pub fn decide(&self, driver: &Driver, progress: Progress, now_ms: f64) -> Option<f64> {
        let Progress { spent_ms, rest_ms, share, passed_over, offered, kept } = progress;
        let reading_ms = if driver.skips_entries {
            INDEX_ENTRY_MS * offered
        } else {
            (spent_ms - rest_ms).max(0.0)
        };
        // A source that has outlasted its estimate is taken to be half read.
        let share = share.unwrap_or_else(|| match ratio(passed_over, driver.examined) {
            share @ ..1.0 => share,
            _ => 0.5,
        });
        let left_ms = self.end_ms - now_ms;
        let quota_ms = self.quota_ms(driver, spent_ms, now_ms);
        let can_end = share > 0.0 && spent_ms * (1.0 / share - 1.0) < FINISHING_SHARE * left_ms;
        if left_ms <= 0.0 || (spent_ms > quota_ms && !can_end) {
            return None;
        }
        // The first rows are slow, and a source that is thinned once can no longer be counted on.
        let may_yet_end = spent_ms < UNTHINNED_SHARE * quota_ms
            && driver.own_ms + driver.rest_ms < HOPELESS_FACTOR * quota_ms;
        if !driver.may_thin || ((can_end || may_yet_end) && kept == offered) {
            return Some(1.0);
        }
        let row_ms = (spent_ms - reading_ms + PRIOR_ROWS * ratio(driver.rest_ms, driver.rows))
            / (kept + PRIOR_ROWS);
        let (source_ms, rows) = if share > 0.0 {
            (
                reading_ms / share,
                (offered + PRIOR_ROWS) / (share + PRIOR_ROWS / driver.rows.max(1.0)),
            )
        } else {
            (driver.own_ms, driver.rows)
        };
        let read_share = if source_ms <= WHOLE_SOURCE_SHARE * quota_ms {
            1.0
        } else {
            READING_SHARE * quota_ms / source_ms
        };
        let (time_ms, needed_ms) = (quota_ms - read_share * source_ms, read_share * rows * row_ms);
        let least = (MIN_KEPT_ROWS / (read_share * rows)).max(MIN_KEPT_SHARE);
        Some(if needed_ms <= time_ms { 1.0 } else { (time_ms / needed_ms).max(least).min(1.0) })
    }
}
