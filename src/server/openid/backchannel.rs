//! Telling clients that their user has signed out (Back-Channel Logout).
//!
//! Logouts wait in the store, so any node delivers them, and a restart loses none.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::task::JoinSet;

use super::OpenId;
use crate::peer::CallerAddress;
use crate::protocol::crypto;
use crate::server::owners::{Owners, PendingLogout};
use crate::server::registration::Registrar;
use crate::server::state::RecordVersion;
use crate::server::trust::UrlFetchers;
use crate::store::StoreError;

const POLL: Duration = Duration::from_secs(1);
/// How long the other nodes leave a logout to the one that took it. That one renews the lease while it
/// delivers, so a process that exits delays a logout by no more than this.
const LEASE: Duration = Duration::from_secs(3);
const LEASE_RENEWAL: Duration = Duration::from_secs(1);
/// The pauses triple from a second, and so add up to 55 minutes.
const MAX_ATTEMPTS: u32 = 9;
const AT_ONCE: usize = 64;
/// A client that refuses a token may just not have our new keys. These attempts span 6 minutes.
const ATTEMPTS_IF_REFUSED: u32 = 7;
const TOKEN_TTL: Duration = Duration::from_secs(120);

pub(crate) struct Backchannel {
    pub(crate) openid: Arc<OpenId>,
    pub(crate) owners: Arc<Owners>,
    pub(crate) registrar: Arc<Registrar>,
    pub(crate) fetchers: UrlFetchers,
}

impl Backchannel {
    pub(crate) async fn run(self: Arc<Self>) {
        // An operator's command is over by then, and so leaves its logouts to the nodes that stay.
        tokio::time::sleep(POLL).await;
        let mut under_way = JoinSet::new();
        loop {
            for (seen, logout) in self.owners.due_logouts().await.unwrap_or_default() {
                while under_way.try_join_next().is_some() {}
                if under_way.len() == AT_ONCE {
                    under_way.join_next().await;
                }
                let this = self.clone();
                under_way.spawn(async move {
                    if let Err(error) = this.attempt(seen, logout).await {
                        tracing::debug!(%error, "cannot keep track of a logout");
                    }
                });
            }
            let _ = tokio::time::timeout(POLL, self.owners.new_logout()).await;
        }
    }

    async fn attempt(
        &self,
        seen: RecordVersion,
        mut logout: PendingLogout,
    ) -> Result<(), StoreError> {
        logout.attempts += 1;
        logout.due_at = self.openid.clock.now() + LEASE;
        if !self.owners.lease_logout(&seen, &logout).await? {
            return Ok(());
        }
        let client_id = &logout.client_id;
        let attempts = logout.attempts;
        match self.deliver_under_lease(&seen, &logout).await {
            Ok(()) => {}
            Err(cause) if attempts >= MAX_ATTEMPTS => {
                tracing::warn!(client_id, cause, "gave up telling a client of a logout")
            }
            Err(cause) => {
                tracing::info!(client_id, cause, attempts, "cannot tell a client of a logout yet");
                logout.due_at =
                    self.openid.clock.now() + Duration::from_secs(3u64.pow(attempts - 1));
                return self.owners.update_logout(&seen, Some(&logout)).await;
            }
        }
        self.owners.update_logout(&seen, None).await
    }

    async fn deliver_under_lease(
        &self,
        seen: &RecordVersion,
        logout: &PendingLogout,
    ) -> Result<(), String> {
        let mut delivery = std::pin::pin!(self.deliver(logout));
        loop {
            if let Ok(result) = tokio::time::timeout(LEASE_RENEWAL, &mut delivery).await {
                return result;
            }
            let renewed =
                PendingLogout { due_at: self.openid.clock.now() + LEASE, ..logout.clone() };
            // Without the lease another node delivers it too, which does no harm.
            let _ = self.owners.update_logout(seen, Some(&renewed)).await;
        }
    }

    /// An error is worth another attempt.
    async fn deliver(
        &self,
        PendingLogout { subject, sid, client_id, attempts, .. }: &PendingLogout,
    ) -> Result<(), String> {
        let client = self
            .registrar
            .find_client(client_id, CallerAddress::at(None))
            .await
            .map_err(|error| error.to_string())?;
        let Some((client, url)) = client.as_ref().and_then(|client| {
            Some((client, client.record.openid.backchannel_logout_uri.as_ref()?))
        }) else {
            return Ok(());
        };
        let now = self.openid.clock.now();
        let claims = json!({
            "iss": self.openid.issuer, "sub": subject, "aud": client_id, "sid": sid, "iat": now.secs(),
            "exp": (now + TOKEN_TTL).secs(), "jti": crypto::encode(crypto::random::<16>()),
            "events": {"http://schemas.openid.net/event/backchannel-logout": {}},
        });
        let token =
            self.openid.sign(client, "logout+jwt", &claims).map_err(|error| error.to_string())?;
        let fetcher = self.fetchers.for_client(client);
        match fetcher.post_form(url, &[("logout_token", &token)]).await?.status() {
            status if status.is_server_error() || matches!(status.as_u16(), 408 | 429) => {
                return Err(format!("it answered {status}"));
            }
            status if matches!(status.as_u16(), 400 | 401) && *attempts < ATTEMPTS_IF_REFUSED => {
                return Err(format!("it answered {status}"));
            }
            status if status.is_success() => {
                tracing::debug!(client_id, "told a client of a logout")
            }
            status => tracing::warn!(client_id, %status, "a client refused a logout"),
        }
        Ok(())
    }
}
