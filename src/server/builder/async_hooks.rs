//! The hooks as async closures.

use async_trait::async_trait;
use http::request::Parts;

use super::AuthorizationServerBuilder;
use crate::hook::Async;
use crate::server::endpoints::{Approval, AuthorizationHook};
use crate::server::grant_types::{Exchange, ExchangePolicy};
use crate::server::login::{Identity, ResourceOwners};
use crate::server::pages::{Consent, RenderConsent};
use crate::server::registration::{Application, Registration, RegistrationPolicy};
use crate::server::tokens::{TokenDraft, TokenHook};
use crate::{AsyncHook, OAuthError};

type Outcome<T = ()> = Result<T, OAuthError>;

/// Hooks that wait for something. Each takes an [async closure](AsyncHook).
impl AuthorizationServerBuilder {
    /// [`owners`](Self::owners), for a login that is looked up in a session store or a database.
    ///
    /// ```
    /// use tower_oauth::AuthorizationServer;
    /// use tower_oauth::server::{Identity, Owner};
    ///
    /// # #[derive(Clone)] struct Sessions;
    /// # impl Sessions { async fn user(&self, _: &http::HeaderMap) -> Option<String> { None } }
    /// # let sessions = Sessions;
    /// let builder = AuthorizationServer::builder("https://example.com").owners_async(async move |request, back| {
    ///     Ok(match sessions.user(&request.headers).await {
    ///         Some(id) => Identity::SignedIn(Owner::new(id)),
    ///         None => Identity::sign_in_at("/login", "next", back),
    ///     })
    /// });
    /// ```
    pub fn owners_async<F>(self, identify: F) -> Self
    where
        F: AsyncFnOnce(&Parts, &str) -> Outcome<Identity>
            + for<'a> AsyncHook<(&'a Parts, &'a str), Outcome<Identity>>,
    {
        self.owners(Async(identify))
    }

    /// [`on_token`](Self::on_token), with an async closure.
    ///
    /// ```
    /// # async fn plan_of(_: &str) -> String { String::new() }
    /// # fn example(builder: tower_oauth::server::AuthorizationServerBuilder) {
    /// let builder = builder.on_token_async(async |token| {
    ///     let plan = plan_of(token.client().id()).await;
    ///     token.set_claim("plan", plan);
    ///     Ok(())
    /// });
    /// # }
    /// ```
    pub fn on_token_async<F>(self, hook: F) -> Self
    where
        F: AsyncFnOnce(&mut TokenDraft<'_>) -> Outcome
            + for<'a, 'b> AsyncHook<(&'a mut TokenDraft<'b>,), Outcome>,
    {
        self.on_token(Async(hook))
    }

    /// [`on_authorization`](Self::on_authorization), with an async closure that runs after the owner
    /// has consented.
    pub fn on_authorization_async<F>(self, hook: F) -> Self
    where
        F: AsyncFnOnce(&mut Approval<'_>) -> Outcome
            + for<'a, 'b> AsyncHook<(&'a mut Approval<'b>,), Outcome>,
    {
        self.on_authorization(Async(hook))
    }

    /// [`token_exchange`](Self::token_exchange), with an async closure.
    pub fn token_exchange_async<F>(self, policy: F) -> Self
    where
        F: AsyncFnOnce(&Exchange<'_>) -> Outcome
            + for<'a, 'b> AsyncHook<(&'a Exchange<'b>,), Outcome>,
    {
        self.token_exchange(Async(policy))
    }

    /// [`consent_page`](Self::consent_page), with an async closure.
    pub fn consent_page_async<F>(self, page: F) -> Self
    where
        F: AsyncFnOnce(&Consent<'_>) -> Outcome<String>
            + for<'a, 'b> AsyncHook<(&'a Consent<'b>,), Outcome<String>>,
    {
        self.set(|settings| settings.pages.consent_page = Some(Box::new(Async(page))))
    }
}

impl Registration {
    /// [`policy`](Self::policy), with an [async closure](AsyncHook).
    #[track_caller]
    pub fn policy_async<F>(self, policy: F) -> Self
    where
        F: AsyncFnOnce(&mut Application<'_>) -> Outcome
            + for<'a, 'b> AsyncHook<(&'a mut Application<'b>,), Outcome>,
    {
        self.policy(Async(policy))
    }
}

#[async_trait]
impl<F: for<'a> AsyncHook<(&'a Parts, &'a str), Outcome<Identity>>> ResourceOwners for Async<F> {
    async fn identify(&self, request: &Parts, return_to: &str) -> Outcome<Identity> {
        self.0.clone().run((request, return_to)).await
    }
}

#[async_trait]
impl<F: for<'a, 'b> AsyncHook<(&'a mut TokenDraft<'b>,), Outcome>> TokenHook for Async<F> {
    async fn before_issue(&self, token: &mut TokenDraft<'_>) -> Outcome {
        self.0.clone().run((token,)).await
    }
}

#[async_trait]
impl<F: for<'a, 'b> AsyncHook<(&'a mut Approval<'b>,), Outcome>> AuthorizationHook for Async<F> {
    async fn approve(&self, approval: &mut Approval<'_>) -> Outcome {
        self.0.clone().run((approval,)).await
    }
}

#[async_trait]
impl<F: for<'a, 'b> AsyncHook<(&'a Exchange<'b>,), Outcome>> ExchangePolicy for Async<F> {
    async fn check(&self, exchange: &Exchange<'_>) -> Outcome {
        self.0.clone().run((exchange,)).await
    }
}

#[async_trait]
impl<F: for<'a, 'b> AsyncHook<(&'a Consent<'b>,), Outcome<String>>> RenderConsent for Async<F> {
    async fn render(&self, consent: &Consent<'_>) -> Outcome<String> {
        self.0.clone().run((consent,)).await
    }
}

#[async_trait]
impl<F: for<'a, 'b> AsyncHook<(&'a mut Application<'b>,), Outcome>> RegistrationPolicy
    for Async<F>
{
    async fn review(&self, application: &mut Application<'_>) -> Outcome {
        self.0.clone().run((application,)).await
    }
}
