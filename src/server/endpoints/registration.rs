//! The registration endpoint (RFC 7591 §3). With `?client_id=`, it is that client's configuration
//! endpoint (RFC 7592 §2).

use http::header::WWW_AUTHENTICATE;
use http::{HeaderValue, Method, StatusCode};
use serde_json::Value;

use super::{Incoming, Reply, reply};
use crate::OAuthError;
use crate::guard::sources;
use crate::protocol::client_metadata::invalid;
use crate::protocol::crypto::{self, Digest};
use crate::protocol::{Object, form, headers};
use crate::server::Secret;
use crate::server::clients::{ClientRecord, StoredSecret, uses_secret};
use crate::server::registration::{InitialToken, Mode, Reviewed, SelfRegistration};
use crate::server::storage::Seen;
use crate::server::storage::Writes;

pub(super) async fn respond(request: &Incoming<'_>) -> Result<Reply, OAuthError> {
    let presented = sources::find(&request.http, &[], None).map_err(OAuthError::invalid_request)?;
    let token = presented.as_ref().map(|token| token.text()).transpose().unwrap_or_default();
    let query = request.query()?;
    if request.http.method == Method::POST {
        if query.get("client_id")?.is_some() {
            return Err(OAuthError::invalid_request("change a registration with PUT")
                .with_status(StatusCode::METHOD_NOT_ALLOWED)
                .with_header(http::header::ALLOW, HeaderValue::from_static("GET, PUT, DELETE")));
        }
        return register(request, token).await;
    }
    let token =
        token.ok_or_else(|| unauthorized(None, "the registration access token is missing"))?;
    loop {
        // A client that does not exist looks like a wrong token (RFC 7592 §2.1).
        let (seen, record) =
            request.core.storage.read::<ClientRecord>(query.require("client_id")?).await?;
        let record = record
            .filter(|record| {
                record.registration.as_ref().is_some_and(|own| own.token == Digest::of(token))
            })
            .ok_or_else(|| {
                unauthorized(Some(token), "the registration access token is not this client's")
            })?;
        let done = match request.http.method {
            Method::PUT => replace(request, &seen, record, token).await?,
            Method::DELETE => delete(request, &seen, &record).await?,
            _ => {
                let today = request.core.settings.client_today(record);
                Some(describe(request, StatusCode::OK, &today.record, token, None))
            }
        };
        if let Some(reply) = done {
            return Ok(reply);
        }
    }
}

async fn register(request: &Incoming<'_>, token: Option<&str>) -> Result<Reply, OAuthError> {
    let (core, settings) = (request.core, &request.core.settings.registration);
    // Where none is needed, a stray token that a client sends everywhere does no harm.
    let token =
        token.filter(|token| settings.mode == Mode::Protected || InitialToken::looks_like(token));
    let find_initial_token = async || match token {
        Some(text) => InitialToken::find(core, text).await?.map(Some).ok_or_else(|| {
            unauthorized(token, "the initial access token is unknown, expired or used up")
        }),
        None if settings.mode == Mode::Open => Ok(None),
        None => Err(unauthorized(None, "registration needs an initial access token")),
    };
    let mut initial_token = find_initial_token().await?;
    let had_initial_token = initial_token.is_some();

    let id = crypto::hex(crypto::random::<16>());
    let Reviewed { mut record, software_statement, asked } =
        core.review(&id, metadata(request)?, Some(&request.http), had_initial_token).await?;
    if !had_initial_token {
        core.throttles.registrations.spend(request.caller(), core.now())?;
    }
    let access_token = Secret::with_prefix("torg_");
    let may_lapse = !had_initial_token && record.introspects.is_empty();
    record.registration = Some(SelfRegistration {
        token: Digest::of(access_token.expose()),
        had_initial_token,
        software_statement,
        unused_until: may_lapse.then(|| core.now() + settings.unused_ttl),
        asked: Some(asked),
    });
    let secret = give_secret(&mut record);
    loop {
        let mut batch = Writes::new();
        batch.save(&id, &record);
        let token_id = initial_token.as_ref().map(|token| token.id().to_owned());
        if let Some(token) = initial_token {
            token.spend(&mut batch);
        }
        if core.commit(batch).await? {
            tracing::info!(client_id = id, token_id, peer = %request.caller(), "a client registered itself");
            return Ok(describe(
                request,
                StatusCode::CREATED,
                &record,
                access_token.expose(),
                secret,
            ));
        }
        initial_token = find_initial_token().await?;
    }
}

/// `None` if the client changed meanwhile.
async fn replace(
    request: &Incoming<'_>,
    seen: &Seen,
    old: ClientRecord,
    token: &str,
) -> Result<Option<Reply>, OAuthError> {
    let (core, json) = (request.core, metadata(request)?);
    if json.get("client_id").is_none_or(|id| *id != *old.id) {
        return Err(invalid("client_id must be in the body, and be this client's"));
    }
    if let Some(secret) =
        json.get("client_secret").and_then(Value::as_str).filter(|s| !s.is_empty())
    {
        let current =
            old.secrets.last().ok_or_else(|| invalid("this client has no client_secret"))?;
        if !current.matches(core, secret).await {
            return Err(invalid(
                "client_secret must be the current one: a client cannot choose its own",
            ));
        }
    }
    let had_initial_token = old.registration.as_ref().is_some_and(|own| own.had_initial_token);
    let Reviewed { record: mut new, software_statement, asked } =
        core.review(&old.id, json, Some(&request.http), had_initial_token).await?;
    core.throttles.registrations.spend(request.caller(), core.now())?;

    new.take_over_from(&old);
    new.registration = old.registration.map(|own| SelfRegistration {
        software_statement,
        asked: Some(asked),
        ..own
    });

    if uses_secret(&new.metadata) {
        new.secrets = old.secrets;
    }
    let secret = give_secret(&mut new);
    Ok(core.write_client(seen, Some(old.generation), Some(&new)).await?.then(|| {
        tracing::info!(
            client_id = new.id,
            metadata = new.for_log(),
            "a client changed its registration"
        );
        describe(request, StatusCode::OK, &new, token, secret)
    }))
}

async fn delete(
    request: &Incoming<'_>,
    seen: &Seen,
    record: &ClientRecord,
) -> Result<Option<Reply>, OAuthError> {
    Ok(request.core.write_client(seen, Some(record.generation), None).await?.then(|| {
        tracing::info!(client_id = record.id, "a client deleted its registration");
        reply::private(StatusCode::NO_CONTENT, None, "")
    }))
}

fn metadata(request: &Incoming<'_>) -> Result<Object, OAuthError> {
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
    crate::protocol::json::parse(&request.body).map_err(malformed)
}

fn give_secret(record: &mut ClientRecord) -> Option<Secret> {
    let secret =
        (uses_secret(&record.metadata) && record.secrets.is_empty()).then(Secret::generate)?;
    record.secrets.push(StoredSecret::generated(&secret, None));
    Some(secret)
}

/// RFC 7591 §3.2.1 and RFC 7592 §3. Only a digest of the secret is kept, so it appears once.
fn describe(
    request: &Incoming<'_>,
    status: StatusCode,
    record: &ClientRecord,
    token: &str,
    secret: Option<Secret>,
) -> Reply {
    let endpoint = request.core.settings.url_of_path(&request.public_path());
    let statement = record.registration.as_ref().and_then(|own| own.software_statement.clone());
    let secret_expiry =
        record.secrets.last().map(|secret| secret.expires_at.unwrap_or_default().secs());
    let members = [
        ("client_id", Some(Value::from(record.id.as_str()))),
        ("client_id_issued_at", Some(record.issued_at.secs().into())),
        ("client_secret", secret.map(|secret| secret.expose().into())),
        ("client_secret_expires_at", secret_expiry.map(Into::into)),
        ("software_statement", statement.map(Into::into)),
        ("registration_access_token", Some(token.into())),
        (
            "registration_client_uri",
            Some(format!("{endpoint}?{}", form::encode([("client_id", &*record.id)])).into()),
        ),
    ];
    let mut json = record.metadata.to_json();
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
