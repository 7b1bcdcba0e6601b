//! Opaque access tokens, which carry their content under AES-256-GCM-SIV.
//!
//! `toat_` and the base64url of: format (1 byte), key id (4), nonce (12), the content in postcard
//! encoding, encrypted, and the tag (16). Format and key id are authenticated.

use aws_lc_rs::aead::{Aad, NONCE_LEN, Nonce};

use super::content::AccessTokenContent;
use crate::clock::Timestamp;
use crate::protocol::crypto;
use crate::server::state::{LoadedKeys, ScheduledKey, SecretKeys};

const PREFIX: &str = "toat_";
const FORMAT: u8 = 1;
const HEADER: usize = 5;

pub(super) fn seal(keys: &LoadedKeys, content: &AccessTokenContent, now: Timestamp) -> String {
    let key = keys.active_secret(now);
    let nonce = crypto::unique::<NONCE_LEN>();
    let mut bytes = Vec::with_capacity(256);
    bytes.push(FORMAT);
    bytes.extend(key.id);
    bytes.extend(nonce);
    let mut bytes = postcard::to_io(content, bytes).expect("a vector has room");
    let (head, plain) = bytes.split_at_mut(HEADER + NONCE_LEN);
    let nonce = Nonce::assume_unique_for_key(nonce);
    let header = Aad::from(&head[..HEADER]);
    let tag = (key.key.sealing.seal_in_place_separate_tag(nonce, header, plain))
        .expect("a token is far below the cipher's size limit");
    bytes.extend_from_slice(tag.as_ref());

    let mut token = String::with_capacity(PREFIX.len() + bytes.len().div_ceil(3) * 4);
    token.push_str(PREFIX);
    crypto::encode_onto(&mut token, bytes);
    token
}

pub(super) fn open(keys: &LoadedKeys, token: &str, now: Timestamp) -> Option<AccessTokenContent> {
    let mut bytes = crypto::decode(token.strip_prefix(PREFIX)?)?;
    let (header, rest) = bytes.split_first_chunk_mut::<HEADER>()?;
    let (nonce, sealed) = rest.split_first_chunk_mut()?;
    let key = &key_named_in(keys, header, now)?.key.sealing;
    let plain = key.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(header), sealed);
    postcard::from_bytes(plain.ok()?).ok()
}

/// Whether the token claims to be from one of these keys.
pub(super) fn names_our_key(keys: &LoadedKeys, token: &str, now: Timestamp) -> bool {
    let start = token.strip_prefix(PREFIX).and_then(|rest| crypto::decode(rest.get(..8)?));
    start.is_some_and(|bytes| {
        bytes.first_chunk().is_some_and(|h| key_named_in(keys, h, now).is_some())
    })
}

fn key_named_in<'a>(
    keys: &'a LoadedKeys,
    [format, id @ ..]: &[u8; HEADER],
    now: Timestamp,
) -> Option<&'a ScheduledKey<SecretKeys>> {
    keys.secrets(now).find(|key| *format == FORMAT && key.id == *id)
}
