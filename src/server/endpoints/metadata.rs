//! The documents that anyone may read: the metadata (RFC 8414), derived from what is turned on, and
//! the signing keys.

use std::sync::Arc;

use serde_json::Value;
use tower::ServiceBuilder;

use super::stack::{Handler, Stack, StackContext, turned_off};
use crate::protocol::JsonObject;
use crate::server::http_types::{Endpoint, EndpointRequest, EndpointUrls, Reply, reply};
use crate::server::middleware::{body, cors, errors, methods, observe, peer};
use crate::server::state::Keys;
use crate::{Clock, OAuthError};

pub(crate) struct JwksEndpoint {
    pub(crate) keys: Arc<Keys>,
    pub(crate) clock: Clock,
}

impl JwksEndpoint {
    pub(crate) fn stack(self, context: StackContext) -> Stack {
        let stack = ServiceBuilder::new()
            .layer(cors())
            .layer(peer(Endpoint::Jwks, context.proxies))
            .layer(observe())
            .layer(errors(reply::error))
            .layer(methods("GET, HEAD"))
            .layer(body())
            .layer(context.app_layers.layer(reply::error));
        Stack::new(stack.service(self.into_service()))
    }
}

impl Handler for JwksEndpoint {
    type Content = Vec<u8>;

    async fn respond(&self, _: &EndpointRequest<Vec<u8>>) -> Result<Reply, OAuthError> {
        let keys = self.keys.load();
        keys.can_sign()
            .then(|| reply::public_json(&keys.jwks(self.clock.now())))
            .ok_or_else(turned_off)
    }
}

pub(crate) struct MetadataEndpoint {
    pub(crate) urls: Arc<EndpointUrls>,
    /// What the app, and the features that are turned on, add.
    pub(crate) members: JsonObject,
}

impl MetadataEndpoint {
    pub(crate) fn stack(self, context: StackContext) -> Stack {
        let stack = ServiceBuilder::new()
            .layer(cors())
            .layer(peer(Endpoint::Metadata, context.proxies))
            .layer(observe())
            .layer(errors(reply::error))
            .layer(methods("GET, HEAD"))
            .layer(body())
            .layer(context.app_layers.layer(reply::error));
        Stack::new(stack.service(self.into_service()))
    }
}

impl Handler for MetadataEndpoint {
    type Content = Vec<u8>;

    async fn respond(&self, _: &EndpointRequest<Vec<u8>>) -> Result<Reply, OAuthError> {
        let Self { urls, members } = self;
        let mut metadata = members.clone();
        let mut set = |name: &str, value: Value| drop(metadata.insert(name.into(), value));

        set("issuer", urls.issuer().as_str().into());
        for endpoint in Endpoint::ALL {
            if let Some((member, url)) = endpoint.metadata_member().zip(urls.url(*endpoint)) {
                set(member, url.into());
            }
        }
        Ok(reply::public_json(&metadata))
    }
}
