//! The `resource_estimator.*` settings, behind typed getters.

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, PostgresGucEnum};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PostgresGucEnum)]
pub enum Track {
    #[name = c"none"]
    None,
    #[name = c"top"]
    Top,
    #[name = c"all"]
    All,
}

static TRACK: GucSetting<Track> = GucSetting::<Track>::new(Track::Top);
static SAMPLE_RATE: GucSetting<f64> = GucSetting::<f64>::new(1.0);
static MAX_SAMPLES_PER_SECOND: GucSetting<i32> = GucSetting::<i32>::new(50);
static MAX_SAMPLES: GucSetting<i32> = GucSetting::<i32>::new(100_000);

pub fn max_samples() -> i64 {
    MAX_SAMPLES.get().into()
}

pub fn track() -> Track {
    TRACK.get()
}

pub fn sample_rate() -> f64 {
    SAMPLE_RATE.get()
}

/// `None` for no limit.
pub fn max_samples_per_second() -> Option<u32> {
    u32::try_from(MAX_SAMPLES_PER_SECOND.get()).ok()
}

pub fn define() {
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
        c"Part of the budget is kept for costly statements. -1 captures everything.",
        &MAX_SAMPLES_PER_SECOND,
        -1,
        i32::MAX,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"resource_estimator.max_samples",
        c"Sets how many captured statements a database keeps.",
        c"The oldest samples of the commonest plan shapes are removed first.",
        &MAX_SAMPLES,
        1,
        i32::MAX,
        GucContext::Suset,
        GucFlags::default(),
    );
    crate::pg::server::reserve_setting_prefix(crate::SCHEMA);
}
