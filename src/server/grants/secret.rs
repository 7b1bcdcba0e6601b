//! Codes and refresh tokens as text: a prefix, then their record's id and a secret in base64url.

use crate::protocol::crypto;
use crate::protocol::revocation::RevocationId;

pub(super) const CODE: &str = "toac_";
pub(super) const DEVICE_CODE: &str = "todc_";
pub(super) const REFRESH_TOKEN: &str = "tort_";

pub(super) fn write(prefix: &str, grant: RevocationId, secret: &[u8]) -> String {
    format!("{prefix}{}", crypto::encode([&grant.0, secret].concat()))
}

pub(super) fn read<const N: usize>(prefix: &str, text: &str) -> Option<(RevocationId, [u8; N])> {
    let bytes = crypto::decode(text.strip_prefix(prefix)?)?;
    let (grant, secret) = bytes.split_first_chunk()?;
    Some((RevocationId(*grant), secret.try_into().ok()?))
}

pub(crate) fn is_grant_secret(text: &str) -> bool {
    [CODE, DEVICE_CODE, REFRESH_TOKEN].iter().any(|prefix| text.starts_with(prefix))
}
