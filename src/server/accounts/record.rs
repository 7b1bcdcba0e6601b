//! What is stored about an account.

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::server::state::{DamagedRecord, RecordVersion, StoredRecord, WriteBatch};

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Generation(pub(super) u64);

impl Generation {
    pub(super) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// The oldest generation that is still valid, and when it began.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct GenerationCutoff {
    pub(super) generation: Generation,
    pub(super) at: Timestamp,
}

impl GenerationCutoff {
    /// A record that an earlier release wrote names no generation, and so goes by its time.
    fn admits(self, generation: Option<Generation>, made_at: Timestamp) -> bool {
        generation.map_or(made_at >= self.at, |generation| generation >= self.generation)
    }
}

/// Who may speak for a subject.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum AccountSource {
    /// The built-in users, or the app's own login.
    Local,
    /// A client, which is the subject of the JWTs that it gets for itself.
    Client,
    /// The sign-in provider that the subject's prefix names.
    Provider,
    TrustedIssuer {
        issuer: String,
        tenant: Option<String>,
    },
}

/// It never expires, because a subject must never pass to another person.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct AccountRecord {
    pub(super) grants_from: GenerationCutoff,
    pub(super) sign_ins_from: GenerationCutoff,
    /// When the operator last removed it, or its provider last refused it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) removed_at: Option<Timestamp>,
    /// The latest time of issue among its assertions that came from a clock ahead of ours.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) asserted_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) source: Option<AccountSource>,
    /// Whether it was a built-in user's, who has been removed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) is_retired: bool,
    /// The subject of the latest built-in user whose name is this subject, and who could not have it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) successor: Option<String>,
    /// In a successor's record, that user's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) username: Option<String>,
}

impl StoredRecord for AccountRecord {
    const KIND: &'static str = "account";
    const IS_SAFE_TO_LOSE: bool = false;
}

impl AccountRecord {
    pub(super) fn salvage(damaged: &DamagedRecord) -> Self {
        Self {
            grants_from: damaged.salvage("grants_from").unwrap_or_default(),
            source: damaged.salvage("source"),
            is_retired: damaged.salvage("is_retired").unwrap_or_default(),
            successor: damaged.salvage("successor"),
            username: damaged.salvage("username"),
            ..Self::default()
        }
    }
}

/// An account as it was read.
pub(crate) struct Account {
    pub(super) seen: RecordVersion,
    pub(super) record: AccountRecord,
}

impl Account {
    pub(crate) fn subject(&self) -> &str {
        self.seen.key()
    }

    /// The one that new grants and sessions are made in.
    pub(crate) fn generation(&self) -> Generation {
        self.record.grants_from.generation.max(self.record.sign_ins_from.generation)
    }

    pub(crate) fn admits_grant(&self, generation: Option<Generation>, made_at: Timestamp) -> bool {
        self.record.grants_from.admits(generation, made_at)
    }

    pub(crate) fn admits_sign_in(
        &self,
        generation: Option<Generation>,
        made_at: Timestamp,
    ) -> bool {
        self.record.sign_ins_from.admits(generation, made_at)
    }

    pub(crate) fn removed_at(&self) -> Option<Timestamp> {
        self.record.removed_at
    }

    /// Makes `batch` fail if the account has changed.
    pub(crate) fn require_unchanged(&self, batch: &mut WriteBatch) {
        batch.unchanged(&self.seen);
    }

    pub(super) fn save(&self, batch: &mut WriteBatch) {
        batch.replace(&self.seen, &self.record);
    }
}
