//! Seeded histories on two nodes, against a reference model.
//!
//! The model is a list of people and of the things that they hold. Each thing has a flag that says whether
//! it has ended, and nothing ever clears that flag. `steps` changes the model and the server together, and
//! `rules` compares them.

mod deployment;
mod rules;
mod steps;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use tokio::task::JoinHandle;
use tower_oauth::store::{MemoryStore, Store};

use self::deployment::Deployment;
use crate::support::*;

// Time moves in steps and each lifetime ends halfway through one, so real time cannot matter.
const STEP: u64 = 1000;
const ACCESS_TOKEN_TTL: u64 = 1500;
const RECHECK_AFTER: u64 = 2500;
const SESSION_TTL: u64 = 4500;
const REFRESH_TOKEN_TTL: u64 = 6500;

/// A number for each human being. A reused username or provider name gets a new one.
type Person = usize;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Source {
    BuiltIn,
    Provider,
    /// The subject `b` of the trusted issuer's tenant `a`.
    Tenant,
    /// The subject `a:b` of the trusted issuer, without a tenant.
    Issuer,
}

#[derive(Clone, Copy, Debug)]
struct SignIn {
    person: Person,
    source: Source,
    acr: Option<&'static str>,
}

struct Session {
    sign_in: SignIn,
    browser: Browser,
    started_at: u64,
    has_ended: bool,
    sid: String,
    id_token: String,
}

struct Grant {
    sign_in: SignIn,
    client: &'static str,
    scope: &'static str,
    access_token: String,
    refresh_token: Option<String>,
    issued_at: u64,
    /// The session whose end its client has to hear of.
    sid: Option<String>,
    has_ended: bool,
    /// Whether its access token has ended with it. One that is left to expire may pass until then.
    is_revoked: bool,
}

struct Stream {
    person: Person,
    body: JoinHandle<()>,
    opened_at: u64,
    has_ended: bool,
}

struct Assertion {
    sign_in: SignIn,
    text: String,
    has_ended: bool,
}

struct Model {
    deployment: Deployment,
    random: fastrand::Rng,
    /// Where in which history a failure is.
    place: String,
    now: u64,
    people: Person,
    /// Whom the username `cy` and the provider's `ann` stand for now.
    user: Option<Person>,
    federated_user: Person,
    confirmed_at: u64,
    subjects: HashMap<String, Person>,
    sessions: Vec<Session>,
    grants: Vec<Grant>,
    streams: Vec<Stream>,
    assertions: Vec<Assertion>,
    /// The sessions whose end the client must hear of, and those that it may hear of.
    owed_logouts: BTreeSet<String>,
    allowed_logouts: BTreeSet<String>,
}

async fn history_agrees_with_the_model(store: Arc<dyn Store>, seed: u64) {
    let keeps_tokens = seed % 2 == 1;
    let mut model = Model {
        deployment: Deployment::start(store, keeps_tokens).await,
        random: fastrand::Rng::with_seed(seed),
        place: String::new(),
        now: 0,
        // The trusted issuer's two people are 0 and 1.
        people: 3,
        user: None,
        federated_user: 2,
        confirmed_at: 0,
        subjects: HashMap::new(),
        sessions: Vec::new(),
        grants: Vec::new(),
        streams: Vec::new(),
        assertions: Vec::new(),
        owed_logouts: BTreeSet::new(),
        allowed_logouts: BTreeSet::new(),
    };
    for step in 0..120 {
        model.place = format!("seed {seed}, step {step}");
        model.step().await;
        model.check_rules().await;
    }
    model.check_logouts().await;
}

/// `SEEDS=100` runs more histories.
#[test]
fn histories_in_memory_agree_with_the_model() {
    let seeds = std::env::var("SEEDS").map_or(4, |count| count.parse().unwrap());
    // Each has a runtime of its own, which takes its servers with it.
    let fails = |seed: &u64| {
        let history = || history_agrees_with_the_model(Arc::new(MemoryStore::new()), *seed);
        std::panic::catch_unwind(|| tokio::runtime::Runtime::new().unwrap().block_on(history()))
            .is_err()
    };
    assert_eq!(Vec::from_iter((0..seeds).filter(fails)), [0; 0]);
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: run .ci/install"]
async fn history_on_postgres_agrees_with_the_model() {
    let cluster = cluster::Cluster::start();
    let store = tower_oauth::store::PostgresStore::connect(&cluster.url()).await.unwrap();
    history_agrees_with_the_model(Arc::new(store), 1001).await;
}
