//! What every endpoint shares, and the tasks that keep it current.

use std::sync::Arc;
use std::time::Duration;

use super::clients::Directory;
use super::keys::Keys;
use super::log::{self, Log};
use super::owners::Passwords;
use super::registration::Documents;
use super::settings::Settings;
use super::storage::Storage;
use super::throttle::Throttles;
use crate::clock::Timestamp;
use crate::jose::dpop::SeenProofs;
use crate::server::storage::Writes;
use crate::store::StoreError;
use crate::task::Task;

/// What a revocation, a marker or a key outlives its tokens by. It covers the clocks of nodes and
/// guards, a guard's leeway, and a request that was in flight.
pub(super) const MARGIN: Duration = Duration::from_secs(5 * 60);

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const SWEEP_BATCH: usize = 500;
const SWEEP_PAUSE: Duration = Duration::from_millis(10);

pub(super) struct Core {
    pub(super) settings: Settings,
    pub(super) storage: Storage,
    pub(super) log: Log,
    pub(super) keys: Keys,
    pub(super) clients: Directory,
    pub(super) passwords: Passwords,
    pub(super) throttles: Throttles,
    pub(super) documents: Documents,
    pub(super) seen_proofs: SeenProofs,
}

/// The core with its tasks. The tasks hold only the core, so dropping this ends them.
pub(super) struct Running {
    pub(super) core: Arc<Core>,
    pub(super) tasks: Vec<Task>,
}

impl Core {
    pub(super) async fn start(
        settings: Settings,
        storage: Storage,
    ) -> Result<Running, crate::Error> {
        let keys = Keys::open(&settings, &storage).await?;
        let core = Arc::new(Self {
            keys,
            log: Log::new(),
            clients: Directory::new(),
            passwords: Passwords::new(),
            documents: Documents::new(),
            seen_proofs: SeenProofs::default(),
            throttles: Throttles::new(&settings),
            settings,
            storage,
        });
        let follower = log::Follower::start(core.clone()).await?;
        let tasks = vec![Task::spawn(follower.run()), Task::spawn(sweep(core.clone()))];
        Ok(Running { core, tasks })
    }

    pub(super) fn now(&self) -> Timestamp {
        self.settings.clock.now()
    }

    /// Whether the batch applied. If it did, this node has also seen its log entries.
    pub(super) async fn commit(&self, batch: Writes) -> Result<bool, StoreError> {
        let appends = batch.has_log_entries();
        let committed = self.storage.commit(batch).await?;
        if committed && appends {
            // The batch is durable either way, and a node that cannot read stops trusting itself.
            let _ = self.log.catch_up().await;
        }
        Ok(committed)
    }

    /// Makes sure that what this node remembers may be used.
    pub(super) async fn ensure_current(&self) -> Result<(), StoreError> {
        match self.log.revocations.is_current(self.now()) {
            true => Ok(()),
            false => self.log.catch_up().await,
        }
    }

    /// When every access token issued until now is surely dead.
    pub(super) fn end_of_live_tokens(&self) -> Timestamp {
        self.now() + self.keys.longest_token_ttl() + MARGIN
    }
}

async fn sweep(core: Arc<Core>) {
    let mut pause = SWEEP_INTERVAL;
    loop {
        tokio::time::sleep(pause).await;
        pause = match core.storage.sweep(SWEEP_BATCH).await {
            Ok(swept) if swept >= SWEEP_BATCH => SWEEP_PAUSE,
            Ok(_) => SWEEP_INTERVAL,
            Err(error) => {
                tracing::debug!(%error, "cannot sweep the store");
                SWEEP_INTERVAL
            }
        };
    }
}
