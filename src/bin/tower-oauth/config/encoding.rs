//! Text as people's editors save it.

use anyhow::{Result, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and gives every line a plain `\n`.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let (encoding, mark) = match (Encoding::for_bom(bytes), bytes) {
        (_, [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..]) => {
            bail!("it is UTF-32 or not text: save it as UTF-8")
        }
        (Some(marked), _) => marked,
        (None, [0, _, ..]) => (UTF_16BE, 0),
        (None, [_, 0, ..]) => (UTF_16LE, 0),
        (None, _) => (UTF_8, 0),
    };
    let (text, is_malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    if is_malformed {
        let line = text.lines().position(|line| line.contains('\u{fffd}')).unwrap_or(0) + 1;
        bail!("line {line} is not valid {}: save the file as UTF-8", encoding.name());
    }
    Ok(text)
}
