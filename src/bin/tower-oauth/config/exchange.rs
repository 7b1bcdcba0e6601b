//! From `[[server.token_exchange]]` to a policy.

use anyhow::{Result, bail};
use tower_oauth::server::{Exchange, ExchangePolicy};
use tower_oauth::{OAuthError, same_resource};

use super::ConfigFile;
use super::schema::{ExchangeRule, Server};

impl ConfigFile {
    pub(super) fn exchange_policy(&self, server: &Server) -> Result<impl ExchangePolicy> {
        for (index, rule) in server.token_exchange.iter().enumerate() {
            for (name, resources) in [("from", &rule.from), ("to", &rule.to)] {
                if resources.is_empty()
                    || !resources.iter().all(|resource| lists(&server.resources, resource))
                {
                    let key = format!("server.token_exchange[{index}].{name}");
                    bail!(self.error_at(&key, "list one or more of server.resources"));
                }
            }
        }
        let rules = server.token_exchange.clone();
        Ok(move |exchange: &Exchange<'_>| check(&rules, exchange))
    }
}

fn lists(list: &[String], resource: &str) -> bool {
    list.iter().any(|own| same_resource(own, resource))
}

fn check(rules: &[ExchangeRule], exchange: &Exchange<'_>) -> Result<(), OAuthError> {
    let takes_the_token = |rule: &&ExchangeRule| {
        rule.client_id == exchange.client().id()
            && exchange.subject().audience().any(|audience| lists(&rule.from, audience))
            && (rule.impersonation || exchange.actor().is_some())
    };
    let mut rules = rules.iter().filter(takes_the_token).peekable();
    if rules.peek().is_none() {
        return Err(OAuthError::invalid_request(match exchange.actor() {
            Some(_) => "this client may not exchange a token of this audience",
            None => "this client may not exchange a token of this audience without an actor_token",
        }));
    }
    if rules.any(|rule| exchange.targets().all(|target| lists(&rule.to, target))) {
        Ok(())
    } else {
        Err(OAuthError::invalid_target("this client may not exchange the token for this target"))
    }
}
