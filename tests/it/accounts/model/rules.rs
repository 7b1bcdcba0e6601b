//! What must hold after every step.

use super::*;
use crate::openid::logout::sessions_told;

impl Model {
    pub(super) async fn check_rules(&mut self) {
        let site = self.node().1;
        // It makes the node read the log.
        assert!(!site.is_active("junk").await);
        for index in self.sample(self.grants.len()) {
            self.check_access_token(&site, index).await;
        }
        for index in self.sample(self.sessions.len()) {
            self.check_session(&site, index).await;
        }
        for stream in &self.streams {
            if stream.has_ended {
                let what = format!("a stream ends ({})", self.place);
                eventually(&what, async || stream.body.is_finished()).await;
            } else if stream.opened_at == self.now {
                assert!(!stream.body.is_finished(), "a stream was cut: {}", self.place);
            }
        }
    }

    /// The newest three, and one of any age.
    fn sample(&mut self, count: usize) -> Vec<usize> {
        let any = self.random.choice(0..count);
        (count.saturating_sub(3)..count).chain(any).collect()
    }

    pub(super) fn is_on(&self, session: &Session) -> bool {
        !session.has_ended && self.now < session.started_at + SESSION_TTL
    }

    /// Whether an API must take the grant's access token, or `None` where the model does not say.
    pub(super) fn must_pass(&self, grant: &Grant) -> Option<bool> {
        let age = self.now - grant.issued_at;
        // Nothing is granted that was not asked for.
        if grant.is_revoked || age > ACCESS_TOKEN_TTL || !grant.scope.contains("read") {
            return Some(false);
        }
        // A provider's confirmation, or the token that was exchanged, can end it sooner.
        let has_full_life = grant.sign_in.source != Source::Provider && grant.client != "orders";
        (!grant.has_ended && (age == 0 || has_full_life)).then_some(true)
    }

    async fn check_access_token(&mut self, site: &Site, index: usize) {
        let grant = &self.grants[index];
        let place = format!("{}, grant {index} of {:?}", self.place, grant.sign_in);
        let answer = site.call(&grant.access_token).await;
        if let Some(must_pass) = self.must_pass(grant) {
            assert_eq!(answer.status, if must_pass { 200 } else { 401 }, "{place}");
        }
        let seen_by_client = site.introspect(grant.client, &grant.access_token).await;
        assert_eq!(seen_by_client.get("groups"), None, "no scope releases it: {place}");
        if !grant.scope.contains("email") {
            assert_eq!(seen_by_client.get("email"), None, "{place}");
        }
        if answer.status == 200 {
            self.check_identity(grant.sign_in, &answer.json());
        }
    }

    async fn check_session(&mut self, site: &Site, index: usize) {
        let session = &self.sessions[index];
        let answer = Browser { site: site.clone(), ..session.browser.clone() }.open("/api").await;
        let expected = if self.is_on(session) { 200 } else { 401 };
        assert_eq!(answer.status, expected, "{}, session {index}", self.place);
        if answer.status == 200 {
            self.check_identity(session.sign_in, &answer.json());
        }
    }

    /// A subject is one person, a person has one subject, and `acr` is that of the token's own sign-in.
    fn check_identity(&mut self, sign_in: SignIn, seen_by_api: &Value) {
        assert_eq!(seen_by_api["claims"]["acr"].as_str(), sign_in.acr, "{}", self.place);
        self.check_subject(sign_in.person, seen_by_api["subject"].as_str().unwrap());
    }

    pub(super) fn check_subject(&mut self, person: Person, subject: &str) {
        let first = *self.subjects.entry(subject.into()).or_insert(person);
        assert_eq!(first, person, "{subject} has passed to another person: {}", self.place);
        let count = self.subjects.values().filter(|other| **other == person).count();
        assert_eq!(count, 1, "{subject} is a second subject of one person: {}", self.place);
    }

    pub(super) async fn check_logouts(&self) {
        let told = || -> BTreeSet<String> {
            let sids = sessions_told(&self.deployment.logouts).into_iter();
            sids.map(|sid| sid.as_str().unwrap().into()).collect()
        };
        let what = format!("the client hears of every logout ({})", self.place);
        eventually(&what, async || told().is_superset(&self.owed_logouts)).await;
        assert!(told().is_subset(&self.allowed_logouts), "one logout too many: {}", self.place);
    }
}
