//! The registration endpoint (RFC 7591 §3). With `?client_id=`, it is that client's configuration
//! endpoint (RFC 7592 §2).

use std::sync::Arc;

use http::header::WWW_AUTHENTICATE;
use http::{HeaderValue, Method, StatusCode};
use serde_json::Value;
use tower::ServiceBuilder;

use super::stack::{Handler, Stack, StackContext};
use crate::OAuthError;
use crate::guard::sources;
use crate::protocol::client_metadata::invalid;
use crate::protocol::crypto::Digest;
use crate::protocol::{form, headers};
use crate::server::clients::{ClientRecord, Clients, InitialToken, Secret};
use crate::server::http_types::{
    Endpoint, EndpointRequest, EndpointUrls, Reply, RequestHead, reply,
};
use crate::server::middleware::{body, cors, errors, methods, observe, peer};
use crate::server::registration::{Registrar, RegistrationRequest};

pub(crate) struct RegistrationEndpoint {
    pub(crate) urls: Arc<EndpointUrls>,
    pub(crate) clients: Arc<Clients>,
    pub(crate) registrar: Arc<Registrar>,
}

impl Handler for RegistrationEndpoint {
    type Content = Vec<u8>;

    async fn respond(&self, call: &EndpointRequest<Vec<u8>>) -> Result<Reply, OAuthError> {
        let presented =
            sources::find(&call.http, &[], None).map_err(OAuthError::invalid_request)?;
        let token = presented.as_ref().map(|token| token.text()).transpose().unwrap_or_default();
        let query = call.query()?;
        if call.http.method != Method::POST {
            let token = token
                .ok_or_else(|| unauthorized(None, "the registration access token is missing"))?;
            return self.manage(call, query.require("client_id")?, token).await;
        }
        if query.get("client_id")?.is_some() {
            return Err(OAuthError::invalid_request("change a registration with PUT")
                .with_status(StatusCode::METHOD_NOT_ALLOWED)
                .with_header(http::header::ALLOW, HeaderValue::from_static("GET, PUT, DELETE")));
        }
        self.register(call, token).await
    }
}

impl RegistrationEndpoint {
    pub(crate) fn stack(self, context: StackContext) -> Stack {
        let stack = ServiceBuilder::new()
            .layer(cors())
            .layer(peer(Endpoint::Registration, context.proxies))
            .layer(observe())
            .layer(errors(reply::error))
            .layer(methods("POST, GET, PUT, DELETE"))
            .layer(body())
            .layer(context.app_layers.layer(reply::error));
        Stack::new(stack.service(self.into_service()))
    }

    async fn register(
        &self,
        call: &EndpointRequest<Vec<u8>>,
        token: Option<&str>,
    ) -> Result<Reply, OAuthError> {
        let mut initial_token = self.initial_token(token).await?;
        let (new, access_token) =
            self.registrar.admit(submission(call)?, initial_token.is_some()).await?;
        let token_id = initial_token.as_ref().map(|token| token.id().to_owned());
        while access_token.is_some() && !self.clients.register(&new.record, initial_token).await? {
            initial_token = self.initial_token(token).await?;
        }
        tracing::info!(client_id = new.record.id, token_id, peer = %call.caller, "a client registered itself");
        Ok(describe(
            &self.url(call),
            StatusCode::CREATED,
            &new.record,
            access_token.as_ref().map(Secret::expose),
            new.secret,
        ))
    }

    async fn initial_token(&self, token: Option<&str>) -> Result<Option<InitialToken>, OAuthError> {
        let is_needed = self.registrar.needs_initial_token();
        // Where none is needed, a stray token that a client sends everywhere does no harm.
        match token.filter(|token| is_needed || InitialToken::looks_like(token)) {
            Some(text) => self.clients.initial_token(text).await?.map(Some).ok_or_else(|| {
                unauthorized(token, "the initial access token is unknown, expired or used up")
            }),
            None if is_needed => {
                Err(unauthorized(None, "registration needs an initial access token"))
            }
            None => Ok(None),
        }
    }

    /// It starts again if the client changes meanwhile.
    async fn manage(
        &self,
        call: &EndpointRequest<Vec<u8>>,
        id: &str,
        token: &str,
    ) -> Result<Reply, OAuthError> {
        let show = |record: &ClientRecord, secret| {
            describe(&self.url(call), StatusCode::OK, record, Some(token), secret)
        };
        loop {
            // A client that does not exist looks like a wrong token (RFC 7592 §2.1).
            let (seen, record) = self.clients.record(id).await?;
            let record = record
                .filter(|record| {
                    record.registration.as_ref().is_some_and(|own| own.token == Digest::of(token))
                })
                .ok_or_else(|| {
                    unauthorized(Some(token), "the registration access token is not this client's")
                })?;
            let done = match call.http.method {
                Method::PUT => self
                    .registrar
                    .replace(&seen, record, submission(call)?)
                    .await?
                    .map(|new| show(&new.record, new.secret)),
                Method::DELETE => self
                    .clients
                    .write_client(&seen, Some(record.generation), None)
                    .await?
                    .then(|| {
                        tracing::info!(client_id = record.id, "a client deleted its registration");
                        reply::private(StatusCode::NO_CONTENT, None, "")
                    }),
                _ => Some(show(&self.clients.effective_client(record).record, None)),
            };
            if let Some(reply) = done {
                return Ok(reply);
            }
        }
    }

    fn url(&self, request: &RequestHead) -> String {
        self.urls.url_of_path(&self.urls.public_path(request))
    }
}

fn submission(request: &EndpointRequest<Vec<u8>>) -> Result<RegistrationRequest<'_>, OAuthError> {
    if !headers::has_media_type(&request.http.headers, "application/json") {
        return Err(invalid("Content-Type must be application/json"));
    }
    let malformed = |error: serde_json::Error| {
        invalid(format!(
            "the body is not a JSON object of at most 64 levels (line {}, column {})",
            error.line(),
            error.column()
        ))
    };
    let json = crate::protocol::json::parse(&request.content).map_err(malformed)?;
    Ok(RegistrationRequest { json, http: &request.http, caller: request.caller })
}

/// RFC 7591 §3.2.1 and RFC 7592 §3. Only a digest of the secret is kept, so it appears once.
fn describe(
    endpoint: &str,
    status: StatusCode,
    record: &ClientRecord,
    token: Option<&str>,
    secret: Option<Secret>,
) -> Reply {
    let statement = record.registration.as_ref().and_then(|own| own.software_statement.clone());
    let secret_expiry =
        record.secrets.last().map(|secret| secret.expires_at.unwrap_or_default().secs());
    let members = [
        ("client_id", Some(Value::from(record.id.as_str()))),
        ("client_id_issued_at", Some(record.issued_at.secs().into())),
        ("client_secret", secret.map(|secret| secret.expose().into())),
        ("client_secret_expires_at", secret_expiry.map(Into::into)),
        ("software_statement", statement.map(Into::into)),
        ("registration_access_token", token.map(Into::into)),
        (
            "registration_client_uri",
            token.map(|_| {
                format!("{endpoint}?{}", form::encode([("client_id", &*record.id)])).into()
            }),
        ),
    ];
    let mut json = record.metadata.to_json();
    json.extend(record.openid.members());
    json.extend(members.into_iter().filter_map(|(name, value)| Some((name.into(), value?))));
    reply::json(status, &json)
}

/// RFC 6750 §3: the challenge has an error code only if a token was sent.
fn unauthorized(token: Option<&str>, description: &'static str) -> OAuthError {
    let challenge = match token {
        Some(_) => "Bearer realm=\"registration\", error=\"invalid_token\"",
        None => "Bearer realm=\"registration\"",
    };
    OAuthError::new("invalid_token", description)
        .with_status(StatusCode::UNAUTHORIZED)
        .with_header(WWW_AUTHENTICATE, HeaderValue::from_static(challenge))
}
