//! Seeded sequences of issuing, refreshing, revoking and waiting, against a reference model.

use std::sync::Arc;

use tower_oauth::server::GrantFilter;
use tower_oauth::store::{MemoryStore, SqliteStore, Store};

use crate::legacy_grants::{password, with_legacy};
use crate::support::*;

// Time moves in steps and each lifetime ends halfway through one, so real time cannot matter.
const STEP: u64 = 1000;
const GRACE: u64 = 1500;
const ACCESS_TTL: u64 = 3500;
const REFRESH_TTL: u64 = 9500;

struct ModelGrant {
    user: &'static str,
    revoked: bool,
    /// Each refresh token, with when it was issued. The one before it was spent then.
    chain: Vec<(String, u64)>,
}

struct ModelToken {
    text: String,
    grant: Option<usize>,
    issued_at: u64,
    revoked: bool,
}

#[derive(Default)]
struct Model {
    now: u64,
    grants: Vec<ModelGrant>,
    tokens: Vec<ModelToken>,
}

impl Model {
    fn issued(&mut self, text: String, grant: Option<usize>) {
        self.tokens.push(ModelToken { text, grant, issued_at: self.now, revoked: false });
    }

    fn is_active(&self, token: &ModelToken) -> bool {
        !token.revoked
            && self.now < token.issued_at + ACCESS_TTL
            && token.grant.is_none_or(|grant| !self.grants[grant].revoked)
    }

    async fn refresh(&mut self, world: &World, index: usize, age: usize) {
        let (now, grant) = (self.now, &mut self.grants[index]);
        let position = grant.chain.len().saturating_sub(age + 1);
        let answer = world.refresh("desk", &grant.chain[position].0).await;
        let (current, renewed_at) = grant.chain.last().unwrap().clone();
        match grant.chain.get(position + 1) {
            _ if grant.revoked || now >= renewed_at + REFRESH_TTL => {
                return assert_eq!(answer.status, 400);
            }
            None => grant.chain.push((answer.tokens().refresh, now)),
            Some((_, spent_at)) if now < spent_at + GRACE || position + 2 == grant.chain.len() => {
                assert_eq!(answer.tokens().refresh, current)
            }
            Some(_) => {
                grant.revoked = true;
                return assert_eq!(answer.status, 400);
            }
        }
        self.issued(answer.tokens().access, Some(index));
    }

    async fn step(&mut self, world: &World, random: &mut fastrand::Rng) {
        let mut recent = |count: usize| random.usize(count.saturating_sub(5)..count.max(1));
        let (grant, token) = (recent(self.grants.len()), recent(self.tokens.len()));
        let user = if random.bool() { "ann" } else { "bob" };
        match if self.grants.is_empty() { 0 } else { random.u8(..20) } {
            0..4 => {
                let tokens = password(world, user, PASSWORD).await.tokens();
                self.grants.push(ModelGrant {
                    user,
                    revoked: false,
                    chain: vec![(tokens.refresh, self.now)],
                });
                self.issued(tokens.access, Some(self.grants.len() - 1));
            }
            4 => self.issued(world.job_token().await, None),
            5..12 => self.refresh(world, grant, random.usize(..5).saturating_sub(2)).await,
            12 | 13 => {
                let token = &mut self.tokens[token];
                world
                    .revoke(if token.grant.is_some() { "desk" } else { "job" }, &token.text)
                    .await
                    .expect(200);
                token.revoked = true;
            }
            14 => {
                world
                    .revoke("desk", &random.choice(&self.grants[grant].chain).unwrap().0)
                    .await
                    .expect(200);
                self.grants[grant].revoked = true;
            }
            15 if random.bool() => {
                world.server.revoke_grants(GrantFilter::owner(user)).await.unwrap();
                self.grants.iter_mut().for_each(|grant| grant.revoked |= grant.user == user);
            }
            15 => {
                world.server.revoke_client_tokens("desk").await.unwrap();
                self.grants.iter_mut().for_each(|grant| grant.revoked = true);
            }
            _ => {
                let wait = STEP * random.choice([1, 1, 1, 2, 5]).unwrap();
                world.hand.advance(secs(wait));
                self.now += wait;
            }
        }
    }
}

async fn agrees_with_the_model(store: Arc<dyn Store>) {
    let world = World::with(|builder| {
        let builder = with_legacy(builder).store(store).refresh_grace(secs(GRACE));
        builder.access_token_ttl(secs(ACCESS_TTL)).refresh_token_ttl(secs(REFRESH_TTL))
    })
    .await;
    for seed in 0..2 {
        let (mut model, mut random) = (Model::default(), fastrand::Rng::with_seed(seed));
        for step in 0..150 {
            model.step(&world, &mut random).await;
            for token in model.tokens.iter().rev().take(6) {
                let seen = (
                    world.is_active(&token.text).await,
                    world.call(&token.text).await.status == 200,
                );
                assert_eq!(
                    seen,
                    (model.is_active(token), model.is_active(token)),
                    "seed {seed}, step {step}"
                );
            }
        }
    }
}

#[tokio::test]
async fn memory_store_agrees_with_the_model() {
    agrees_with_the_model(Arc::new(MemoryStore::new())).await;
}

#[tokio::test]
async fn sqlite_store_agrees_with_the_model() {
    let folder = tempfile::tempdir().unwrap();
    agrees_with_the_model(Arc::new(
        SqliteStore::open(folder.path().join("oauth.db")).await.unwrap(),
    ))
    .await;
}

#[cfg(unix)]
#[tokio::test]
#[ignore = "needs PostgreSQL: run .ci/install"]
async fn postgres_store_agrees_with_the_model() {
    let cluster = cluster::Cluster::start();
    agrees_with_the_model(Arc::new(
        tower_oauth::store::PostgresStore::connect(&cluster.url()).await.unwrap(),
    ))
    .await;
}
