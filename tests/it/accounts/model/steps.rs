//! What can happen, to the server and to the model.

use tower_oauth::server::GrantFilter;

use super::deployment::{ISSUER, start_provider};
use super::*;
use crate::assertions::{IDP, JWT_BEARER, claims};
use crate::device::{DEVICE, page_of};
use crate::exchange::exchange;
use crate::legacy_grants::password;
use crate::openid::{self, RP};

impl Model {
    pub(super) fn node(&mut self) -> (AuthorizationServer, Site) {
        self.deployment.nodes[self.random.usize(..2)].clone()
    }

    fn recent(&mut self, count: usize) -> Option<usize> {
        self.random.choice(count.saturating_sub(6)..count)
    }

    pub(super) async fn step(&mut self) {
        let (server, site) = self.node();
        let session = self.recent(self.sessions.len());
        let grant = self.recent(self.grants.len());
        match (self.random.u8(..50), session, grant) {
            (0..3, ..) if self.user.is_none() => self.add_user(&server).await,
            (0..3, ..) => self.sign_in(&site, Source::BuiltIn, None).await,
            (3..8, ..) => self.sign_in(&site, Source::Provider, None).await,
            (8..11, Some(session), _) => {
                self.sign_in(&site, self.sessions[session].sign_in.source, Some(session)).await
            }
            (11..15, Some(session), _) => self.grant_in_session(&site, session).await,
            (15, ..) => self.grant_by_password(&site).await,
            (16..19, ..) => self.bring_assertion(&site).await,
            (19..28, _, Some(grant)) => self.refresh(&site, grant).await,
            (28..30, _, Some(grant)) => self.exchange(&site, grant).await,
            (30..33, _, Some(grant)) => self.open_stream(&site, grant).await,
            (33..35, Some(session), _) => self.sign_out(&site, session).await,
            (35, ..) => self.sign_out_at_provider(&site).await,
            (36, ..) => self.change_password(&server).await,
            (37..40, _, Some(grant)) => self.remove(&server, self.grants[grant].sign_in).await,
            (40, _, Some(grant)) => self.revoke_grants(&server, self.grants[grant].sign_in).await,
            (41..43, _, Some(grant)) => self.provider_refuses(&site, grant).await,
            (43, ..) => self.restart().await,
            _ => {
                let steps = self.random.u64(1..4);
                self.pass_time(steps * STEP);
            }
        }
    }
}

/// Signing in, and getting tokens.
impl Model {
    async fn add_user(&mut self, server: &AuthorizationServer) {
        server.add_user(NewUser::with_password_hash("cy", cheap_hash())).await.unwrap();
        self.user = Some(self.new_person());
    }

    fn new_person(&mut self) -> Person {
        self.people += 1;
        self.people
    }

    /// In a new browser, or again in the browser of an `earlier` session, as for a step-up.
    async fn sign_in(&mut self, site: &Site, source: Source, earlier: Option<usize>) {
        let mut browser = site.browser("cy");
        if let Some(earlier) = earlier {
            browser.cookies = self.sessions[earlier].browser.cookies.clone();
        }
        let scope =
            self.random.choice(["openid read", "openid email read", "openid offline_access"]);
        let scope = scope.unwrap();
        let changes = [("scope", scope), ("redirect_uri", RP), ("prompt", "login")];
        let path = Browser::authorization_path("told", &changes);
        let (sign_in, answer) = match (source, self.user) {
            (Source::BuiltIn, None) => return,
            (Source::BuiltIn, Some(person)) => {
                (SignIn { person, source, acr: None }, browser.allow(&path).await)
            }
            _ => {
                let acr = self.random.choice(["pwd", "mfa"]);
                let provider = &self.deployment.provider;
                provider.told.lock().id_token =
                    json!({"acr": acr, "auth_time": self.deployment.unix_time()});
                let back = provider.answer(&provider.choose(&mut browser, &path).await, json!({}));
                self.confirmed_at = self.now;
                (SignIn { person: self.federated_user, source, acr }, browser.allow(&back).await)
            }
        };
        let tokens = openid::redeem(site, "told", &answer).await;
        let id = openid::id_claims(&tokens);
        let sid = id["sid"].as_str().unwrap().to_owned();
        self.check_subject(sign_in.person, id["sub"].as_str().unwrap());

        let goes_on = earlier.is_some_and(|earlier| self.is_on(&self.sessions[earlier]));
        let is_known = self.sessions.iter().any(|session| session.sid == sid);
        assert_eq!(is_known, goes_on, "only a new session has a new sid: {}", self.place);
        if let Some(earlier) = earlier {
            self.replace_session(earlier, sign_in.person);
        }
        self.sessions.push(Session {
            sign_in,
            browser,
            started_at: self.now,
            has_ended: false,
            sid: sid.clone(),
            id_token: tokens.field("id_token"),
        });
        self.add_grant(sign_in, "told", scope, &tokens).sid = Some(sid);
    }

    /// Its browser has a new cookie now. Someone else's sign-in there is also a logout.
    fn replace_session(&mut self, index: usize, successor: Person) {
        let session = &mut self.sessions[index];
        session.has_ended = true;
        session.browser.cookies.retain(|name, _| !name.ends_with("session"));
        if session.sign_in.person != successor {
            let cookies = session.browser.cookies["tower_oauth_browser"].clone();
            let in_browser = self
                .sessions
                .iter()
                .filter(|own| own.browser.cookies["tower_oauth_browser"] == cookies);
            self.allowed_logouts.extend(in_browser.map(|own| own.sid.clone()));
        }
    }

    fn add_grant(
        &mut self,
        sign_in: SignIn,
        client: &'static str,
        scope: &'static str,
        tokens: &Answer,
    ) -> &mut Grant {
        self.grants.push(Grant {
            sign_in,
            client,
            scope,
            access_token: tokens.field("access_token"),
            refresh_token: tokens.json()["refresh_token"].as_str().map(String::from),
            issued_at: self.now,
            sid: None,
            has_ended: false,
            is_revoked: false,
        });
        self.grants.last_mut().unwrap()
    }

    async fn grant_in_session(&mut self, site: &Site, index: usize) {
        let session = &self.sessions[index];
        if !self.is_on(session) {
            return;
        }
        let sign_in = session.sign_in;
        let mut browser = Browser { site: site.clone(), ..session.browser.clone() };
        let read = [("scope", "read")];
        match self.random.u8(..3) {
            0 => {
                let code = browser.authorize("once", &read).await.redirected("code");
                self.add_grant(sign_in, "once", "read", &site.redeem("once", &code).await);
            }
            1 => {
                let started = site.post_as("/oauth/device_authorization", "tv", &read).await;
                browser.allow(&page_of(&started)).await.expect_page(200, "Device connected");
                let form = [("device_code", &*started.field("device_code"))];
                self.add_grant(sign_in, "tv", "read", &site.grant("tv", DEVICE, &form).await);
            }
            _ => {
                let mut answer = browser.authorize("spa", &[("response_type", "token")]).await;
                answer.text = json!(answer.parameters()).to_string();
                answer.status = 200;
                // A public client cannot introspect, so another client stands in for it.
                self.add_grant(sign_in, "once", "read", &answer);
            }
        }
    }

    async fn grant_by_password(&mut self, site: &Site) {
        let Some(person) = self.user else { return };
        let sign_in = SignIn { person, source: Source::BuiltIn, acr: None };
        self.add_grant(sign_in, "desk", "read write", &password(site, "cy", PASSWORD).await);
    }

    async fn bring_assertion(&mut self, site: &Site) {
        if self.assertions.is_empty() || self.random.bool() {
            let acr = self.random.choice(["pwd", "mfa"]);
            let (person, source, subject, tenant) = if self.random.bool() {
                (0, Source::Tenant, "b", "a")
            } else {
                (1, Source::Issuer, "a:b", "-")
            };
            let now = self.deployment.unix_time();
            let more = json!({"client_id": "agent", "iat": now, "exp": now + 86_000, "acr": acr, "tenant": tenant});
            let header = json!({"typ": "oauth-id-jag+jwt"});
            let text = self
                .deployment
                .trusted_issuer
                .sign_with(header, &claims(IDP, subject, ISSUER, more));
            self.assertions.push(Assertion {
                sign_in: SignIn { person, source, acr },
                text,
                has_ended: false,
            });
        }
        let index = self.recent(self.assertions.len()).unwrap();
        let Assertion { sign_in, ref text, has_ended } = self.assertions[index];
        let answer = site.grant("agent", JWT_BEARER, &[("assertion", text)]).await;
        // The two people's subjects read the same, and the first to come keeps it.
        let is_taken = self.subjects.values().any(|other| *other == 1 - sign_in.person);
        if has_ended || is_taken {
            assert_eq!(answer.json()["error"], "invalid_grant", "{}", self.place);
        } else {
            self.add_grant(sign_in, "agent", "read", &answer);
        }
    }

    async fn refresh(&mut self, site: &Site, index: usize) {
        let grant = &mut self.grants[index];
        let Some(token) = &grant.refresh_token else { return };
        let answer = site.refresh(grant.client, token).await;
        if grant.has_ended {
            assert_eq!(answer.json()["error"], "invalid_grant", "{}", self.place);
        } else {
            assert_eq!(answer.status, 200, "{}: {}", self.place, answer.text);
            grant.access_token = answer.field("access_token");
            grant.refresh_token = Some(answer.field("refresh_token"));
            grant.issued_at = self.now;
        }
    }

    async fn exchange(&mut self, site: &Site, index: usize) {
        let grant = &self.grants[index];
        if grant.issued_at == self.now
            && grant.client != "orders"
            && self.must_pass(grant) == Some(true)
        {
            let answer = exchange(site, "orders", &grant.access_token, &[("scope", "read")]).await;
            self.add_grant(grant.sign_in, "orders", "read", &answer);
        }
    }

    async fn open_stream(&mut self, site: &Site, index: usize) {
        let grant = &self.grants[index];
        if self.must_pass(grant) != Some(true) {
            return;
        }
        self.streams.push(Stream {
            person: grant.sign_in.person,
            body: crate::accounts::open_stream(site, &grant.access_token).await,
            opened_at: self.now,
            has_ended: false,
        });
    }
}

/// Ending things.
impl Model {
    /// Ends the sessions, and notes which of them the client has to hear of.
    fn log_out(&mut self, which: impl Fn(&Session) -> bool) {
        let ttl = self.deployment.refresh_token_ttl();
        for session in self.sessions.iter_mut().filter(|session| which(session)) {
            session.has_ended = true;
            self.allowed_logouts.insert(session.sid.clone());
            let is_in_use = |grant: &Grant| {
                grant.sid.as_ref() == Some(&session.sid) && self.now < grant.issued_at + ttl
            };
            if self.grants.iter().any(is_in_use) {
                self.owed_logouts.insert(session.sid.clone());
            }
        }
    }

    /// Their refresh tokens and sessions end. Their access tokens are left to expire.
    fn let_lapse(&mut self, person: Person) {
        for grant in self.grants.iter_mut().filter(|grant| grant.sign_in.person == person) {
            grant.has_ended = true;
        }
        for session in self.sessions.iter_mut().filter(|session| session.sign_in.person == person) {
            session.has_ended = true;
        }
    }

    fn revoke_tokens(&mut self, person: Person) {
        for grant in self.grants.iter_mut().filter(|grant| grant.sign_in.person == person) {
            grant.has_ended = true;
            grant.is_revoked = true;
        }
        for stream in self.streams.iter_mut().filter(|stream| stream.person == person) {
            stream.has_ended = true;
        }
    }

    fn end_everything(&mut self, person: Person) {
        self.log_out(|session| session.sign_in.person == person);
        self.revoke_tokens(person);
        for assertion in self.assertions.iter_mut().filter(|own| own.sign_in.person == person) {
            assertion.has_ended = true;
        }
        // An assertion's `iat` is in whole seconds.
        self.deployment.hand.advance(secs(1));
    }

    async fn sign_out(&mut self, site: &Site, index: usize) {
        let session = &self.sessions[index];
        let sid = session.sid.clone();
        let cookie = |session: &Session| session.browser.cookies["tower_oauth_browser"].clone();
        // It reaches the clients of that browser's earlier sessions too.
        let browser = (cookie(session), session.sign_in.person);
        let has_been_told = self.allowed_logouts.contains(&sid);
        let is_certain = self.is_on(session)
            || !has_been_told && self.now < session.started_at + REFRESH_TOKEN_TTL;
        Browser { site: site.clone(), ..session.browser.clone() }
            .open(&format!("/oauth/logout?id_token_hint={}", session.id_token))
            .await
            .expect_page(200, "signed out");
        let earlier = self
            .sessions
            .iter()
            .filter(|other| !self.is_on(other) && browser == (cookie(other), other.sign_in.person));
        let mut sids: BTreeSet<_> = earlier.map(|other| other.sid.clone()).collect();
        sids.retain(|sid| {
            !self.sessions.iter().any(|other| other.sid == *sid && self.is_on(other))
        });
        self.allowed_logouts.extend(sids.clone());
        self.log_out(|other| other.sid == sid || (is_certain && sids.contains(&other.sid)));
    }

    async fn sign_out_at_provider(&mut self, site: &Site) {
        let now = self.deployment.unix_time();
        let names = if self.random.bool() { json!({}) } else { json!({"sub": "-", "sid": "s1"}) };
        self.deployment
            .provider
            .sign_out(site, changed(json!({"iat": now, "sub": "ann"}), names))
            .await;
        let person = self.federated_user;
        self.log_out(|session| session.sign_in.person == person);
    }

    async fn change_password(&mut self, server: &AuthorizationServer) {
        let Some(person) = self.user else { return };
        server.set_password("cy", PASSWORD).await.unwrap();
        self.log_out(|session| session.sign_in.person == person);
    }

    fn subject_of(&self, person: Person) -> String {
        self.subjects.iter().find(|(_, own)| **own == person).unwrap().0.clone()
    }

    async fn remove(&mut self, server: &AuthorizationServer, sign_in: SignIn) {
        let name = match sign_in.source {
            Source::BuiltIn if self.user.take_if(|user| *user == sign_in.person).is_none() => {
                return;
            }
            Source::BuiltIn => "cy".into(),
            _ => self.subject_of(sign_in.person),
        };
        server.remove_user(&name).await.unwrap();
        self.end_everything(sign_in.person);
    }

    async fn revoke_grants(&mut self, server: &AuthorizationServer, sign_in: SignIn) {
        let is_current = match sign_in.source {
            Source::BuiltIn => self.user == Some(sign_in.person),
            // Kept tokens go with the last grant, and a session needs them.
            Source::Provider => !self.deployment.keeps_tokens,
            _ => true,
        };
        if is_current {
            server
                .revoke_grants(GrantFilter::owner(self.subject_of(sign_in.person)))
                .await
                .unwrap();
            self.revoke_tokens(sign_in.person);
        }
    }

    /// The account is locked at the provider, a refresh shows that, and then it is recovered.
    async fn provider_refuses(&mut self, site: &Site, index: usize) {
        let grant = &self.grants[index];
        let is_usable = !grant.has_ended && grant.refresh_token.is_some();
        if !self.deployment.keeps_tokens
            || grant.sign_in.person != self.federated_user
            || !is_usable
        {
            return;
        }
        self.deployment.provider.told.lock().refusal = Some("invalid_grant");
        self.pass_time(3 * STEP);
        self.end_everything(self.federated_user);
        self.refresh(site, index).await;
        self.deployment.provider.told.lock().refusal = None;
    }

    /// With the same provider, with it at a new address, or with another under its name.
    async fn restart(&mut self) {
        let change = self.random.u8(..3);
        let deployment = &mut self.deployment;
        if change > 0 {
            let old = std::mem::replace(&mut deployment.provider, start_provider().await);
            deployment.previous_issuer = (change == 1).then_some(old.site.url);
        }
        deployment.restart().await;
        if change == 2 {
            self.let_lapse(self.federated_user);
            self.federated_user = self.new_person();
        }
    }

    fn pass_time(&mut self, seconds: u64) {
        self.deployment.hand.advance(secs(seconds));
        self.now += seconds;
        if !self.deployment.keeps_tokens && self.now > self.confirmed_at + RECHECK_AFTER {
            self.let_lapse(self.federated_user);
        }
        let ttl = self.deployment.refresh_token_ttl();
        for grant in self.grants.iter_mut().filter(|grant| self.now > grant.issued_at + ttl) {
            grant.has_ended = true;
        }
    }
}
