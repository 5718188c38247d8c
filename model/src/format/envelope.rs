//! The stored form of samples and models, and the only user of bincode.
//!
//! Layout: 4 magic bytes, the format version (u16), a CRC-32 (u32) of the version and the body,
//! then the body. Integers are little-endian.

use serde::{Serialize, de::DeserializeOwned};

use crate::error::{Error, Result, intact};

const HEADER_BYTES: usize = 10;

/// One kind of stored value, at most `LIMIT` bytes long.
pub(crate) struct Envelope<const LIMIT: usize> {
    pub magic: [u8; 4],
    pub version: u16,
}

impl<const LIMIT: usize> Envelope<LIMIT> {
    pub fn seal<T: Serialize>(&self, value: &T) -> Result<Vec<u8>> {
        let body = bincode::serde::encode_to_vec(value, bincode::config::standard())
            .map_err(|_| Error::Damaged("it cannot be encoded"))?;
        Self::check_size(HEADER_BYTES + body.len())?;
        let version = self.version.to_le_bytes();
        Ok([&self.magic[..], &version, &checksum(&version, &body), &body].concat())
    }

    /// The caller still has to check the value's own invariants: a checksum is easy to forge.
    pub fn open<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T> {
        Self::check_size(bytes.len())?;
        intact(bytes.len() >= HEADER_BYTES, "it is shorter than its header")?;
        let (header, body) = bytes.split_at(HEADER_BYTES);
        intact(header[..4] == self.magic, "it does not start with the expected signature")?;
        let found = u16::from_le_bytes([header[4], header[5]]);
        if found > self.version {
            return Err(Error::NewerFormat { found, supported: self.version });
        }
        intact(found == self.version, "its format is of an unknown version")?;
        intact(header[6..] == checksum(&header[4..6], body), "its checksum does not match")?;
        // No stored type holds a string or a byte buffer, the two things that bincode allocates
        // on the word of a length prefix; serde caps what it reserves for a sequence.
        let (value, used) = bincode::serde::decode_from_slice(body, bincode::config::standard())
            .map_err(|_| Error::Damaged("its body cannot be decoded"))?;
        intact(used == body.len(), "it has trailing bytes")?;
        Ok(value)
    }

    fn check_size(bytes: usize) -> Result<()> {
        if bytes > LIMIT { Err(Error::TooLarge { bytes, limit: LIMIT }) } else { Ok(()) }
    }
}

fn checksum(version: &[u8], body: &[u8]) -> [u8; 4] {
    let mut crc = crc32fast::Hasher::new();
    crc.update(version);
    crc.update(body);
    crc.finalize().to_le_bytes()
}
