//! The bytes around a stored value. This is the only user of bincode.
//!
//! An envelope has 4 magic bytes, the format version (u16), and a CRC-32 (u32) of the version and
//! the body. Those integers are little-endian. The body is a series of *sections*, each of which is
//! one value in bincode's standard encoding.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result, intact};

/// The format that this release writes. It reads every format from 1 up to this one.
const VERSION: u16 = 2;
const HEADER_BYTES: usize = 10;

/// One kind of stored value.
pub struct Envelope {
    pub magic: [u8; 4],
    pub max_bytes: usize,
}

impl Envelope {
    /// Encodes a tuple, each field of which becomes a section.
    pub fn seal(&self, sections: &impl Serialize) -> Result<Vec<u8>> {
        let body = bincode::serde::encode_to_vec(sections, bincode::config::standard())
            .map_err(|_| Error::Damaged("it cannot be encoded"))?;
        self.check_size(HEADER_BYTES + body.len())?;
        let version = VERSION.to_le_bytes();
        Ok([&self.magic[..], &version, &checksum(&version, &body), &body].concat())
    }

    /// Checks the header, and has `read` take all the sections. The caller still has to validate
    /// the value, because a checksum is easy to forge.
    pub fn open<T>(
        &self,
        bytes: &[u8],
        read: impl FnOnce(&mut Sections) -> Result<T>,
    ) -> Result<T> {
        self.check_size(bytes.len())?;
        intact(bytes.len() >= HEADER_BYTES, "it is shorter than its header")?;
        let (header, body) = bytes.split_at(HEADER_BYTES);
        intact(header[..4] == self.magic, "it does not start with the expected signature")?;
        let found = u16::from_le_bytes([header[4], header[5]]);
        if found > VERSION {
            return Err(Error::NewerFormat { found, supported: VERSION });
        }
        intact(found >= 1, "its format is of an unknown version")?;
        intact(header[6..] == checksum(&header[4..6], body), "its checksum does not match")?;
        let mut sections = Sections(body);
        let value = read(&mut sections)?;
        intact(sections.0.is_empty(), "it has trailing bytes")?;
        Ok(value)
    }

    fn check_size(&self, bytes: usize) -> Result<()> {
        let limit = self.max_bytes;
        if bytes > limit { Err(Error::TooLarge { bytes, limit }) } else { Ok(()) }
    }
}

/// The part of a body that has not been read yet.
pub struct Sections<'a>(&'a [u8]);

impl Sections<'_> {
    /// Reads a section that every format has.
    pub fn required<T: DeserializeOwned>(&mut self) -> Result<T> {
        // bincode trusts a length prefix only for a `String` or a byte buffer, so no stored type
        // may hold one. For a `Vec`, serde caps what it reserves.
        let (value, used) = bincode::serde::decode_from_slice(self.0, bincode::config::standard())
            .map_err(|_| Error::Damaged("its body cannot be decoded"))?;
        self.0 = &self.0[used..];
        Ok(value)
    }

    /// Reads a section that was added later. A body that ends before it gives the default.
    pub fn optional<T: DeserializeOwned + Default>(&mut self) -> Result<T> {
        if self.0.is_empty() { Ok(T::default()) } else { self.required() }
    }
}

fn checksum(version: &[u8], body: &[u8]) -> [u8; 4] {
    let mut crc = crc32fast::Hasher::new();
    crc.update(version);
    crc.update(body);
    crc.finalize().to_le_bytes()
}
