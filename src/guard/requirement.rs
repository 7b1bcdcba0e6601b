//! What a route asks of a valid token.

use std::sync::Arc;

use crate::{AccessToken, Scope};

type Predicate = Arc<dyn Fn(&AccessToken) -> bool + Send + Sync>;

#[derive(Clone, Default)]
pub(super) struct Requirement {
    /// The token needs one scope from each list.
    choices: Vec<Vec<String>>,
    predicates: Vec<Predicate>,
    /// Scopes that would do, for the challenge.
    sufficient: Scope,
}

impl Requirement {
    pub(super) fn add_all_of(&mut self, scopes: &str, implications: &Implications) {
        scopes.split_whitespace().for_each(|scope| self.add_any_of(scope, implications));
    }

    pub(super) fn add_any_of(&mut self, scopes: &str, implications: &Implications) {
        let scopes = scopes.split_whitespace();
        let before = std::mem::take(&mut self.sufficient);
        self.sufficient = Scope::from_tokens(before.iter().chain(scopes.clone().take(1)));
        self.choices.push(implications.with_those_that_imply(scopes.map(String::from).collect()));
    }

    pub(super) fn add_predicate(&mut self, predicate: Predicate) {
        self.predicates.push(predicate);
    }

    pub(super) fn scope(&self) -> &Scope {
        &self.sufficient
    }

    pub(super) fn check(&self, token: &AccessToken) -> Result<(), &'static str> {
        let has_one = |choice: &Vec<String>| choice.iter().any(|name| token.scope().contains(name));
        if !self.choices.iter().all(has_one) {
            return Err("the token lacks a scope that this request needs");
        }
        if !self.predicates.iter().all(|allow| allow(token)) {
            return Err("the token does not meet this route's conditions");
        }
        Ok(())
    }
}

/// Pairs of a scope and one that it implies.
#[derive(Default)]
pub(super) struct Implications(Vec<(String, String)>);

impl Implications {
    pub(super) fn add(&mut self, scope: &str, implied: &str) {
        self.0.extend(implied.split_whitespace().map(|implied| (scope.into(), implied.into())));
    }

    fn with_those_that_imply(&self, mut scopes: Vec<String>) -> Vec<String> {
        while let Some((wider, _)) = self
            .0
            .iter()
            .find(|(wider, implied)| scopes.contains(implied) && !scopes.contains(wider))
        {
            scopes.push(wider.clone());
        }
        scopes
    }
}
