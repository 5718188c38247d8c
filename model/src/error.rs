//! The errors of this crate.

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("there are no samples to train on")]
    NoSamples,
    #[error("{name} must be {allowed}")]
    BadOption { name: &'static str, allowed: &'static str },
    #[error("training was cancelled")]
    Cancelled,
    #[error("{0}")]
    Damaged(&'static str),
    #[error("its format is version {found}, and this release reads up to version {supported}")]
    NewerFormat { found: u16, supported: u16 },
    #[error("it has {bytes} bytes, and the limit is {limit}")]
    TooLarge { bytes: usize, limit: usize },
}

pub type Result<T> = std::result::Result<T, Error>;

/// Rejects decoded data that breaks an invariant.
pub(crate) fn intact(holds: bool, otherwise: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Damaged(otherwise)) }
}
