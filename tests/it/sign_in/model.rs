//! Seeded sequences of signing in and out on two nodes, against a reference model.

use std::collections::BTreeSet;

use tower_oauth::store::{MemoryStore, Store};

use super::*;
use crate::openid::{self, part, rp};
use crate::registration::{open, register};

// Time moves in steps and each lifetime ends halfway through one, so real time cannot matter.
const STEP: u64 = 1000;
const WORD_HOLDS: u64 = 2500;
const SESSION_TTL: u64 = 4500;

struct Session {
    browser: Browser,
    is_visitor: bool,
    started_at: u64,
    has_ended: bool,
    /// The ID token of the client that is to be told of its end.
    hint: String,
    /// From the stateless client, until that or the owner is removed.
    refresh_token: Result<String, String>,
}

struct Model {
    nodes: Vec<(AuthorizationServer, Site)>,
    corp: Corp,
    hand: ClockHand,
    client: String,
    now: u64,
    last_word: Option<u64>,
    sessions: Vec<Session>,
    owed_logouts: BTreeSet<String>,
}

impl Model {
    fn is_vouched_for(&self, session: &Session) -> bool {
        !session.is_visitor || self.last_word.is_some_and(|at| self.now < at + WORD_HOLDS)
    }

    fn is_on(&self, session: &Session) -> bool {
        !session.has_ended && self.now < session.started_at + SESSION_TTL
    }

    fn end(&mut self, which: impl Fn(&Self, usize) -> bool) {
        for index in 0..self.sessions.len() {
            if which(self, index) {
                let session = &mut self.sessions[index];
                session.has_ended = true;
                self.owed_logouts.insert(part(&session.hint, 1)["sid"].to_string());
            }
        }
    }

    async fn sign_in(&mut self, site: &Site, is_visitor: bool) {
        if is_visitor && self.last_word.is_some_and(|at| self.now >= at + WORD_HOLDS) {
            self.void_grants(|session| session.is_visitor);
            for session in self.sessions.iter_mut().filter(|session| session.is_visitor) {
                session.has_ended = true;
            }
        }
        let mut browser =
            if is_visitor { self.corp.visitor(site).await } else { site.browser("ann") };
        self.last_word = is_visitor.then_some(self.now).or(self.last_word);
        let answer = browser.authorize("told", &[("scope", "openid")]).await;
        let hint = openid::redeem(site, "told", &answer).await.field("id_token");
        let code = browser.authorize(&self.client, &[]).await.redirected("code");
        let form = [("code", &*code), ("code_verifier", VERIFIER), ("client_id", &self.client)];
        let form = [&form[..], &[("grant_type", "authorization_code")]].concat();
        let refresh_token = Ok(site.post("/oauth/token", &form).await.tokens().refresh);
        let (started_at, has_ended) = (self.now, false);
        self.sessions.push(Session {
            browser,
            is_visitor,
            started_at,
            has_ended,
            hint,
            refresh_token,
        });
    }

    async fn refresh(&mut self, site: &Site, index: usize) {
        let session = &self.sessions[index];
        let (Ok(token) | Err(token)) = &session.refresh_token;
        let form = [
            ("grant_type", "refresh_token"),
            ("refresh_token", token),
            ("client_id", &self.client),
        ];
        let answer = site.post("/oauth/token", &form).await;
        if session.refresh_token.is_ok() && self.is_vouched_for(session) {
            self.sessions[index].refresh_token = Ok(answer.tokens().refresh);
        } else {
            answer.expect_error(400, "invalid_grant", "");
        }
    }

    fn void_grants(&mut self, which: impl Fn(&Session) -> bool) {
        for session in self.sessions.iter_mut().filter(|session| which(session)) {
            session.refresh_token = session.refresh_token.clone().and_then(Err);
        }
    }

    async fn step(&mut self, random: &mut fastrand::Rng) {
        let (server, site) = self.nodes[random.usize(..2)].clone();
        let count = self.sessions.len();
        let recent = random.usize(count.saturating_sub(4)..count.max(1));
        match if count == 0 { 0 } else { random.u8(..20) } {
            0..6 => self.sign_in(&site, random.u8(..3) > 0).await,
            6..9 => self.refresh(&site, recent).await,
            9..12 => {
                let Session { browser, hint, .. } = &self.sessions[recent];
                let mut browser = Browser { site, ..browser.clone() };
                browser
                    .open(&format!("/oauth/logout?id_token_hint={hint}"))
                    .await
                    .expect_page(200, "signed out");
                self.end(|_, index| index == recent);
            }
            12 => {
                self.corp.sign_out(&site, json!({"iat": unix_time() + self.now})).await;
                self.end(|model, index| model.sessions[index].is_visitor);
            }
            13 => {
                server.remove_user("corp:ann").await.unwrap();
                self.last_word = None;
                self.end(|model, index| model.sessions[index].is_visitor);
                self.void_grants(|session| session.is_visitor);
            }
            14 => {
                server.revoke_client_tokens(&self.client).await.unwrap();
                self.void_grants(|_| true);
            }
            _ => {
                let wait = STEP * random.u64(1..4);
                self.hand.advance(secs(wait));
                self.now += wait;
            }
        }
    }
}

async fn agrees_with_the_model(store: Arc<dyn Store>, seed: u64) {
    let ((clock, hand), corp) = (Clock::movable(), Corp::start().await);
    let (back, mut nodes) = (Mock::answering(json!({})).await, Vec::new());
    for _ in 0..2 {
        let builder = standard("http://127.0.0.1:1")
            .store(store.clone())
            .clock(clock.clone())
            .openid()
            .client(rp("told").metadata("backchannel_logout_uri", &*back.site.url))
            .registration(open().stateless())
            .sign_in_with(corp.staff().recheck_after(secs(WORD_HOLDS)))
            .session_ttl(secs(SESSION_TTL));
        nodes.push(super::sessions::web_app(|_| builder).await);
    }
    let public = json!({"token_endpoint_auth_method": "none", "grant_types": ["authorization_code", "refresh_token"]});
    let client = register(&nodes[0].1, public).await.field("client_id");
    let (sessions, owed_logouts) = Default::default();
    let mut model =
        Model { nodes, corp, hand, client, now: 0, last_word: None, sessions, owed_logouts };
    let mut random = fastrand::Rng::with_seed(seed);
    for step in 0..120 {
        model.step(&mut random).await;
        for (_, site) in &model.nodes {
            // It makes the node read the log.
            assert!(!site.is_active("junk").await);
            for session in model.sessions.iter().rev().take(4) {
                let mut browser = Browser { site: site.clone(), ..session.browser.clone() };
                let expected =
                    if model.is_on(session) && model.is_vouched_for(session) { 200 } else { 401 };
                assert_eq!(browser.open("/api").await.status, expected, "seed {seed}, step {step}");
            }
        }
    }
    let told = || -> BTreeSet<_> {
        openid::logout::sessions_told(&back).iter().map(Value::to_string).collect()
    };
    eventually("the client is told", async || told().is_superset(&model.owed_logouts)).await;
    assert_eq!(told(), model.owed_logouts);
}

#[tokio::test]
async fn sessions_in_memory_agree_with_the_model() {
    for seed in 0..2 {
        agrees_with_the_model(Arc::new(MemoryStore::new()), seed).await;
    }
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: run .ci/install"]
async fn sessions_on_postgres_agree_with_the_model() {
    let cluster = cluster::Cluster::start();
    let store = tower_oauth::store::PostgresStore::connect(&cluster.url()).await.unwrap();
    agrees_with_the_model(Arc::new(store), 2).await;
}
