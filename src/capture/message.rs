//! Encodes a captured sample as the 64-bit words that a ring holds.
//!
//! A message is a header followed by the sample's stored form, padded to a whole word.

use resource_model::{Digest, RawSample};

use crate::pg::instrument::Capture;
use crate::pg::ipc::shmem::{pack, unpack};
use crate::pg::plan::Labels;
use crate::settings::WriterSettings;

// These are the positions of the header's words.
/// The sample's length in bytes. It is never zero, and the ring relies on its coming first.
const LENGTH: usize = 0;
const QUERYID: usize = 1;
const USERID: usize = 2;
const CAPTURED_AT: usize = 3;
/// `max_samples`, shifted left by one, with `auto_train` in the lowest bit.
const SETTINGS: usize = 4;
const KEY: usize = 5;
const HEADER_WORDS: usize = 6;

pub struct Message(pub Vec<u64>);

impl Message {
    /// Returns `None` if the sample cannot be serialized. The message carries the backend's
    /// settings, because the writer's own may differ from them.
    pub fn encode(capture: &Capture, writer_settings: WriterSettings) -> Option<Self> {
        let bytes = capture.sample.to_bytes().ok()?;
        let mut header = [0; HEADER_WORDS];
        header[LENGTH] = bytes.len() as u64;
        header[QUERYID] = capture.queryid as u64;
        header[KEY] = capture.key.0;
        header[USERID] = capture.userid.into();
        header[CAPTURED_AT] = capture.captured_at as u64;
        header[SETTINGS] =
            (writer_settings.max_samples as u64) << 1 | u64::from(writer_settings.auto_train);
        Some(Self(header.into_iter().chain(pack(&bytes)).collect()))
    }

    pub fn decode(&self) -> resource_model::Result<Capture> {
        let bytes = unpack(self.0[HEADER_WORDS..].iter().copied());
        Ok(Capture {
            sample: RawSample::from_bytes(&bytes[..self.0[LENGTH] as usize])?,
            queryid: self.0[QUERYID] as i64,
            key: Digest(self.0[KEY]),
            userid: self.0[USERID] as u32,
            captured_at: self.0[CAPTURED_AT] as i64,
            labels: Labels::default(),
        })
    }

    pub fn writer_settings(&self) -> WriterSettings {
        let word = self.0[SETTINGS];
        WriterSettings { max_samples: (word >> 1) as i64, auto_train: word & 1 == 1 }
    }

    /// Returns the number of words in a message whose first word is `length`.
    pub fn word_count(length: u64) -> u64 {
        HEADER_WORDS as u64 + length.div_ceil(8)
    }
}
