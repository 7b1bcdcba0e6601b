//! Client credentials in the Basic scheme (RFC 6749 §2.3.1).

use std::borrow::Cow;

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use super::form;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// An id and a secret. The RFC has clients form-encode both, and many do not, so each has up to
/// two readings.
pub(crate) struct Basic {
    text: String,
    colon: usize,
}

impl Basic {
    pub(crate) fn parse(credentials: &[u8]) -> Option<Self> {
        let text = String::from_utf8(BASE64.decode(credentials).ok()?).ok()?;
        Some(Self { colon: text.find(':')?, text })
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = Cow<'_, str>> {
        readings(&self.text[..self.colon])
    }

    pub(crate) fn secrets(&self) -> impl Iterator<Item = Cow<'_, str>> {
        readings(&self.text[self.colon + 1..])
    }
}

/// The decoded form, then the raw one if it differs. Nothing, for an empty text.
fn readings(raw: &str) -> impl Iterator<Item = Cow<'_, str>> {
    let decoded = form::decode(raw).filter(|decoded| decoded != raw);
    decoded.into_iter().chain((!raw.is_empty()).then_some(raw.into()))
}
