//! What a revocation names.
//!
//! A token carries the ids of everything that it dies with: itself, its grant, and the current
//! generations of its client and its owner's account. Revoking any of them publishes that one id. No clock is compared,
//! and the id says nothing about the token or its subject.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::crypto;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct RevocationId(#[serde(with = "crypto::as_base64url")] pub(crate) [u8; 16]);

#[cfg(feature = "server")]
impl RevocationId {
    pub(crate) fn random() -> Self {
        Self(crypto::random())
    }
}

/// One entry of the revocation log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Revocation {
    pub(crate) id: RevocationId,
    /// Unix seconds after which no token that carries the id is alive.
    pub(crate) until: u64,
}

/// The ids of the keys that a server's live tokens can be from, each with the Unix second from
/// which none of its tokens is alive. A key that leaves the list before then takes them with it.
pub(crate) type KeyRetirementTimes = BTreeMap<String, u64>;

/// The longest that the stream stays quiet.
pub(crate) const HEARTBEAT: Duration = Duration::from_secs(1);
const MAX_LINE: usize = 1024;

/// An event of the revocation stream.
#[derive(Debug, PartialEq)]
pub(crate) enum Event {
    Revoked(Revocation),
    /// Everything committed until this long after the request arrived has been sent.
    Current(Duration, Option<KeyRetirementTimes>),
}

#[derive(Serialize, Deserialize)]
struct CurrentEventData {
    elapsed_ms: u64,
    keys: Option<KeyRetirementTimes>,
}

impl Event {
    #[cfg(feature = "server")]
    pub(crate) fn write(&self, id: Option<&str>, text: &mut String) {
        let (name, data) = match self {
            Self::Revoked(revocation) => ("revoked", serde_json::to_string(revocation)),
            Self::Current(elapsed, keys) => (
                "current",
                serde_json::to_string(&CurrentEventData {
                    elapsed_ms: elapsed.as_millis() as u64,
                    keys: keys.clone(),
                }),
            ),
        };
        text.extend(id.into_iter().flat_map(|id| ["id: ", id, "\n"]));
        text.extend(["event: ", name, "\ndata: ", &data.expect("an event is plain JSON"), "\n\n"]);
    }
}

/// Reads server-sent events, in chunks that may end anywhere. It holds at most a few lines.
#[derive(Default)]
pub(crate) struct EventParser {
    line: Vec<u8>,
    id: Option<String>,
    name: String,
    data: String,
}

impl EventParser {
    /// The events that end in this chunk, each with its id if it has one.
    pub(crate) fn feed(
        &mut self,
        chunk: &[u8],
    ) -> Result<Vec<(Option<String>, Event)>, &'static str> {
        let mut events = Vec::new();
        for piece in chunk.split_inclusive(|&byte| byte == b'\n') {
            if self.line.len() + piece.len() > MAX_LINE {
                return Err("a line is too long");
            }
            self.line.extend(piece);
            if piece.ends_with(b"\n") {
                let line = std::mem::take(&mut self.line);
                let line = std::str::from_utf8(&line).map_err(|_| "a line is not UTF-8")?;
                events.extend(self.read_line(line.trim_end_matches(['\r', '\n']))?);
            }
        }
        Ok(events)
    }

    fn read_line(&mut self, line: &str) -> Result<Option<(Option<String>, Event)>, &'static str> {
        let (field, value) = line.split_once(':').unwrap_or((line, ""));
        let value = value.strip_prefix(' ').unwrap_or(value);
        match field {
            "id" => self.id = Some(value.into()),
            "event" => self.name = value.into(),
            "data" if self.data.len() < MAX_LINE => self.data.push_str(value),
            "data" => return Err("an event is too long"),
            _ if line.is_empty() => return self.finish_event(),
            _ => {}
        }
        Ok(None)
    }

    /// An event that cannot be read may have been a revocation, so it is an error, not skipped.
    fn finish_event(&mut self) -> Result<Option<(Option<String>, Event)>, &'static str> {
        let Self { id, name, data, .. } = std::mem::take(self);
        let event = match name.as_str() {
            "revoked" => serde_json::from_str(&data).map(Event::Revoked),
            "current" => {
                serde_json::from_str(&data).map(|CurrentEventData { elapsed_ms, keys }| {
                    Event::Current(Duration::from_millis(elapsed_ms), keys)
                })
            }
            _ if data.is_empty() => return Ok(None),
            _ => return Err("an event is of an unknown kind"),
        };
        Ok(Some((id, event.map_err(|_| "an event is malformed")?)))
    }
}
