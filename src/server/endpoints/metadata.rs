//! The server's metadata (RFC 8414), derived from what is turned on.

use serde_json::Value;

use super::authorization::mode_of;
use super::{Endpoint, Incoming, Reply, reply};
use crate::{Algorithm, Support};

pub(super) fn respond(request: &Incoming<'_>) -> Reply {
    let settings = &request.core.settings;
    let mut metadata = settings.extra_metadata.clone();
    let mut set = |name: &str, value: Value| drop(metadata.insert(name.into(), value));

    set("issuer", settings.issuer.as_str().into());
    for endpoint in Endpoint::ALL {
        if let Some((member, url)) = endpoint.metadata_member().zip(settings.url(*endpoint)) {
            set(member, url.into());
        }
    }
    if !settings.scopes.is_empty() {
        set("scopes_supported", settings.scopes.iter().map(|(name, _)| name.as_str()).collect());
    }
    set("grant_types_supported", settings.grant_type_names().collect());
    set("response_types_supported", settings.response_type_names().collect());
    for endpoint in ["token", "revocation", "introspection"] {
        let methods =
            settings.auth_methods().filter(|name| endpoint != "introspection" || *name != "none");
        set(&format!("{endpoint}_endpoint_auth_methods_supported"), methods.collect());
        set(
            &format!("{endpoint}_endpoint_auth_signing_alg_values_supported"),
            Algorithm::names().collect(),
        );
    }
    if Endpoint::Authorization.is_on(settings) {
        let modes: std::collections::BTreeSet<_> =
            settings.response_types.iter().map(|response| mode_of(&**response).name()).collect();
        set("response_modes_supported", modes.into_iter().rev().collect());
        set("code_challenge_methods_supported", ["S256"].as_slice().into());
        set("authorization_response_iss_parameter_supported", true.into());
    }
    if Endpoint::PushedAuthorization.is_on(settings) {
        set(
            "require_pushed_authorization_requests",
            (settings.pushed_requests == Support::Required).into(),
        );
    }
    if settings.dpop != Support::Off {
        set("dpop_signing_alg_values_supported", Algorithm::names().collect());
    }
    if settings.registration.metadata_documents {
        set("client_id_metadata_document_supported", true.into());
    }
    reply::public_json(&metadata)
}
