//! Request parameters (RFC 6749 §3.1, §3.2 and Appendix B).

use std::borrow::Cow;
use std::ops::Range;

use crate::OAuthError;
use crate::error::opaque_debug;

const MAX_PARAMETERS: usize = 128;

/// The parameters of a request. One that was sent without a value counts as omitted.
#[derive(Clone, Default)]
pub struct Params {
    text: String,
    pairs: Vec<(Range<usize>, Range<usize>)>,
}

opaque_debug!(Params);

impl Params {
    pub(crate) fn parse(encoded: &[u8]) -> Result<Self, OAuthError> {
        let not_utf8 = || OAuthError::invalid_request("a parameter is not encoded in UTF-8");
        let encoded = std::str::from_utf8(encoded).map_err(|_| not_utf8())?;
        let (mut text, mut pairs) = (String::with_capacity(encoded.len()), Vec::new());
        let mut push = |encoded| {
            let start = text.len();
            text.push_str(&decode(encoded).ok_or_else(not_utf8)?);
            Ok::<_, OAuthError>(start..text.len())
        };
        for (name, value) in split(encoded) {
            if pairs.len() == MAX_PARAMETERS {
                let description = format!("the request has more than {MAX_PARAMETERS} parameters");
                return Err(OAuthError::invalid_request(description));
            }
            pairs.push((push(name)?, push(value)?));
        }
        Ok(Self { text, pairs })
    }

    /// The value of a parameter, or `invalid_request` if it was sent more than once.
    pub fn get(&self, name: &str) -> Result<Option<&str>, OAuthError> {
        let mut values = self.all(name);
        match (values.next(), values.next()) {
            (value, None) => Ok(value),
            _ => Err(OAuthError::invalid_request(format!("{name} is sent more than once"))),
        }
    }

    /// The value of a parameter, or `invalid_request` if it is missing or repeated.
    pub fn require(&self, name: &str) -> Result<&str, OAuthError> {
        self.get(name)?.ok_or_else(|| OAuthError::invalid_request(format!("{name} is missing")))
    }

    /// Every value of a parameter that may repeat, such as `resource`.
    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        let named = self
            .pairs
            .iter()
            .filter(move |(key, _)| key.len() == name.len() && self.text[key.clone()] == *name);
        named.map(|(_, value)| &self.text[value.clone()])
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.pairs.iter().map(|(name, value)| (&self.text[name.clone()], &self.text[value.clone()]))
    }

    /// The form encoding of the parameters whose names pass `keep`.
    pub(crate) fn encode(&self, keep: impl Fn(&str) -> bool) -> String {
        encode(self.iter().filter(|(name, _)| keep(name)))
    }
}

pub(crate) fn encode<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
}

/// The names and values that are not empty, still encoded.
pub(crate) fn split(encoded: &str) -> impl Iterator<Item = (&str, &str)> {
    let (ends, mut start) =
        (memchr::memchr_iter(b'&', encoded.as_bytes()).chain([encoded.len()]), 0);
    ends.filter_map(move |end| {
        let pair = &encoded[std::mem::replace(&mut start, end + 1)..end];
        let equals = pair.bytes().position(|byte| byte == b'=')?;
        Some((&pair[..equals], &pair[equals + 1..])).filter(|(_, value)| !value.is_empty())
    })
}

/// Decodes a name or a value. `form_urlencoded` would replace bad UTF-8 silently, and so make
/// different secrets equal.
pub(crate) fn decode(text: &str) -> Option<Cow<'_, str>> {
    if memchr::memchr2(b'+', b'%', text.as_bytes()).is_none() {
        return Some(text.into());
    }
    let spaced = text.replace('+', " ");
    Some(percent_encoding::percent_decode_str(&spaced).decode_utf8().ok()?.into_owned().into())
}
