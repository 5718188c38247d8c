//! The `resource_estimator.*` settings, behind typed getters.
//!
//! The getters that unguarded hooks call read through [`setting`], which cannot panic.

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, PostgresGucEnum};
use resource_model::Usage;
use resource_model::estimate::interval::Confidence;

use crate::pg::ffi::server::setting;

/// The default of `max_samples_per_second`. Guessed.
const DEFAULT_MAX_SAMPLES_PER_SECOND: i32 = 50;
/// The default of `max_samples`. Guessed.
const DEFAULT_MAX_SAMPLES: i32 = 100_000;
/// The default of `queue_slots`. Guessed.
const DEFAULT_QUEUE_SLOTS: i32 = 1;
/// The highest value that `queue_slots` accepts. Guessed.
const HIGHEST_QUEUE_SLOTS: i32 = 1024;
/// The highest value that `max_cpu_ms` and `cancel_cpu_ms` accept. Guessed.
const HIGHEST_CPU_LIMIT_MS: f64 = 1e15;

/// The values of `track`. [`tracks`] relies on their order: each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PostgresGucEnum)]
enum Track {
    #[name = c"none"]
    None,
    #[name = c"top"]
    Top,
    #[name = c"all"]
    All,
}

/// What happens to a statement whose estimate is over a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PostgresGucEnum)]
pub enum OverLimit {
    #[name = c"warn"]
    Warn,
    #[name = c"reject"]
    Reject,
    #[name = c"queue"]
    Queue,
}

/// The values of `over_limit_low_confidence`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PostgresGucEnum)]
enum InDoubt {
    #[name = c"warn"]
    Warn,
    #[name = c"reject"]
    Reject,
    #[name = c"queue"]
    Queue,
    #[name = c"probe"]
    Probe,
}

/// The settings that apply when a sample is stored. They travel with a queued sample, so that the
/// writer follows the settings of the backend that captured it.
#[derive(Clone, Copy)]
pub struct WriterSettings {
    pub max_samples: i64,
    pub auto_train: bool,
}

static TRACK: GucSetting<Track> = GucSetting::<Track>::new(Track::Top);
static SAMPLE_RATE: GucSetting<f64> = GucSetting::<f64>::new(1.0);
static MAX_SAMPLES_PER_SECOND: GucSetting<i32> =
    GucSetting::<i32>::new(DEFAULT_MAX_SAMPLES_PER_SECOND);
static MAX_SAMPLES: GucSetting<i32> = GucSetting::<i32>::new(DEFAULT_MAX_SAMPLES);
static AUTO_TRAIN: GucSetting<bool> = GucSetting::<bool>::new(true);
static MAX_CPU_MS: GucSetting<f64> = GucSetting::<f64>::new(-1.0);
static MAX_LOGICAL_READS: GucSetting<i32> = GucSetting::<i32>::new(-1);
static CANCEL_CPU_MS: GucSetting<f64> = GucSetting::<f64>::new(-1.0);
static CANCEL_LOGICAL_READS: GucSetting<i32> = GucSetting::<i32>::new(-1);
static OVER_LIMIT: GucSetting<OverLimit> = GucSetting::<OverLimit>::new(OverLimit::Reject);
static OVER_LIMIT_LOW_CONFIDENCE: GucSetting<InDoubt> = GucSetting::<InDoubt>::new(InDoubt::Warn);
static QUEUE_SLOTS: GucSetting<i32> = GucSetting::<i32>::new(DEFAULT_QUEUE_SLOTS);

/// Returns whether `track` covers a nested statement, or else a top-level one.
#[inline(always)]
pub fn tracks(nested: bool) -> bool {
    setting(&TRACK) >= if nested { Track::All } else { Track::Top } as i32
}

pub fn sample_rate() -> f64 {
    setting(&SAMPLE_RATE)
}

/// Returns `None` if there is no limit.
#[inline(always)]
pub fn max_samples_per_second() -> Option<u32> {
    u32::try_from(setting(&MAX_SAMPLES_PER_SECOND)).ok()
}

pub fn writer_settings() -> WriterSettings {
    WriterSettings { max_samples: MAX_SAMPLES.get().into(), auto_train: AUTO_TRAIN.get() }
}

/// Returns the admission limits, or `None` if neither is set. A limit that is not set is infinite.
#[inline(always)]
pub fn limits() -> Option<Usage> {
    as_limits(setting(&MAX_CPU_MS), setting(&MAX_LOGICAL_READS))
}

/// Returns the usage at which a running statement is cancelled, in the same way.
#[inline(always)]
pub fn cancel_limits() -> Option<Usage> {
    as_limits(setting(&CANCEL_CPU_MS), setting(&CANCEL_LOGICAL_READS))
}

#[inline(always)]
pub fn has_cancel_limits() -> bool {
    setting(&CANCEL_CPU_MS) >= 0.0 || setting(&CANCEL_LOGICAL_READS) >= 0
}

#[inline(always)]
fn as_limits(cpu_ms: f64, logical_reads: i32) -> Option<Usage> {
    let limit = |value: f64| if value < 0.0 { f64::INFINITY } else { value };
    (cpu_ms >= 0.0 || logical_reads >= 0)
        .then(|| Usage { cpu_ms: limit(cpu_ms), logical_reads: limit(logical_reads.into()) })
}

/// Returns whether a statement is probed if a limit lies inside its range.
pub fn probes_in_doubt() -> bool {
    OVER_LIMIT_LOW_CONFIDENCE.get() == InDoubt::Probe
}

/// Returns the action for an estimate that is over a limit, and is beyond doubt.
pub fn over_limit_for_certain() -> OverLimit {
    OVER_LIMIT.get()
}

/// Returns the action for an estimate of this confidence that is over a limit, and was not probed.
pub fn over_limit(confidence: Confidence) -> OverLimit {
    match OVER_LIMIT_LOW_CONFIDENCE.get() {
        _ if confidence != Confidence::Low => OVER_LIMIT.get(),
        InDoubt::Warn | InDoubt::Probe => OverLimit::Warn,
        InDoubt::Reject => OverLimit::Reject,
        InDoubt::Queue => OverLimit::Queue,
    }
}

pub fn queue_slots() -> u32 {
    QUEUE_SLOTS.get().unsigned_abs()
}

/// Registers every setting, and reserves their prefix.
pub fn define() {
    crate::pg::ffi::define_over_placeholders(crate::SCHEMA, || {
        define_for_learning();
        define_for_admission();
        define_for_runaways();
    });
    crate::pg::ffi::server::reserve_setting_prefix(crate::SCHEMA);
}

fn define_for_learning() {
    GucRegistry::define_enum_guc(
        c"resource_estimator.track",
        c"Selects which statements are captured as training samples.",
        c"top captures what clients send, and all also the statements that those run.",
        &TRACK,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_float_guc(
        c"resource_estimator.sample_rate",
        c"Sets the share of statements that are considered for capture.",
        c"",
        &SAMPLE_RATE,
        0.0,
        1.0,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"resource_estimator.max_samples_per_second",
        c"Sets how many statements the server captures in a second.",
        c"Known statements are captured rarely, and part of the budget is kept for costly ones. -1 captures everything.",
        &MAX_SAMPLES_PER_SECOND,
        -1,
        i32::MAX,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"resource_estimator.max_samples",
        c"Sets how many captured statements a database keeps.",
        c"The oldest samples of common, light statements are removed first.",
        &MAX_SAMPLES,
        1,
        i32::MAX,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_bool_guc(
        c"resource_estimator.auto_train",
        c"Trains in the background as samples arrive.",
        c"A new model goes live only if it scores better than the active one.",
        &AUTO_TRAIN,
        GucContext::Suset,
        GucFlags::default(),
    );
}

fn define_for_admission() {
    GucRegistry::define_float_guc(
        c"resource_estimator.max_cpu_ms",
        c"Sets the most CPU time that a statement may be estimated to take.",
        c"-1 turns the limit off.",
        &MAX_CPU_MS,
        -1.0,
        HIGHEST_CPU_LIMIT_MS,
        GucContext::Suset,
        GucFlags::UNIT_MS,
    );
    GucRegistry::define_int_guc(
        c"resource_estimator.max_logical_reads",
        c"Sets the most logical reads that a statement may be estimated to make.",
        c"-1 turns the limit off.",
        &MAX_LOGICAL_READS,
        -1,
        i32::MAX,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_enum_guc(
        c"resource_estimator.over_limit",
        c"Selects what happens to a statement whose estimate is over a limit.",
        c"queue makes it wait for one of queue_slots.",
        &OVER_LIMIT,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_enum_guc(
        c"resource_estimator.over_limit_low_confidence",
        c"Takes the place of over_limit for an estimate of low confidence.",
        c"probe samples a statement whose range holds a limit, and applies over_limit to the result.",
        &OVER_LIMIT_LOW_CONFIDENCE,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"resource_estimator.queue_slots",
        c"Sets how many statements that are over a limit may run at once, in the whole server.",
        c"",
        &QUEUE_SLOTS,
        1,
        HIGHEST_QUEUE_SLOTS,
        GucContext::Suset,
        GucFlags::default(),
    );
}

fn define_for_runaways() {
    GucRegistry::define_float_guc(
        c"resource_estimator.cancel_cpu_ms",
        c"Sets the CPU time after which a running statement is cancelled.",
        c"Its workers and the statements that it calls count, and waits do not. -1 turns the limit off.",
        &CANCEL_CPU_MS,
        -1.0,
        HIGHEST_CPU_LIMIT_MS,
        GucContext::Suset,
        GucFlags::UNIT_MS,
    );
    GucRegistry::define_int_guc(
        c"resource_estimator.cancel_logical_reads",
        c"Sets the logical reads after which a running statement is cancelled.",
        c"Its workers and the statements that it calls count. -1 turns the limit off.",
        &CANCEL_LOGICAL_READS,
        -1,
        i32::MAX,
        GucContext::Suset,
        GucFlags::default(),
    );
}
