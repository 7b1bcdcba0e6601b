//! The code that a person copies from a device (RFC 8628 §6.1).

use std::fmt;

use super::crypto;

/// No vowels, so it spells no word, and no digits to mistake for letters.
const ALPHABET: &[u8; 20] = b"BCDFGHJKLMNPQRSTVWXZ";

/// Eight letters, about 34.5 bits. It is shown as `BCDF-GHJK`.
pub(crate) struct UserCode([u8; 8]);

impl UserCode {
    pub(crate) fn generate() -> Self {
        // Bytes from 240 up would favour the first letters.
        let mut fair =
            std::iter::repeat_with(crypto::random::<16>).flatten().filter(|byte| *byte < 240);
        Self(std::array::from_fn(|_| {
            ALPHABET[usize::from(fair.next().unwrap_or(0)) % ALPHABET.len()]
        }))
    }

    /// Forgives case, spaces and punctuation.
    pub(crate) fn parse(typed: &str) -> Option<Self> {
        let letters: String = typed.chars().filter(|c| c.is_alphanumeric()).collect();
        letters.to_ascii_uppercase().into_bytes().try_into().ok().map(Self)
    }
}

impl fmt::Display for UserCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (first, second) = self.0.split_at(4);
        write!(f, "{}-{}", first.escape_ascii(), second.escape_ascii())
    }
}
