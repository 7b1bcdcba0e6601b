//! Reading a request within its limits of size and time.

use http::{Method, StatusCode};

use super::map_request::{AsyncMap, AsyncMapRequest};
use crate::OAuthError;
use crate::server::http_types::{EndpointRequest, MAX_QUERY, UnreadBody};

pub(crate) fn body()
-> AsyncMapRequest<impl AsyncMap<EndpointRequest<UnreadBody>, Out = EndpointRequest<Vec<u8>>>> {
    AsyncMapRequest::new(async |EndpointRequest { head, content }: EndpointRequest<UnreadBody>| {
        if head.http.uri.query().is_some_and(|query| query.len() > MAX_QUERY) {
            return Err(OAuthError::invalid_request("the query is longer than 16 KiB")
                .with_status(StatusCode::URI_TOO_LONG));
        }
        let has_body = matches!(head.http.method, Method::POST | Method::PUT);
        Ok(EndpointRequest {
            content: if has_body { content.read().await? } else { Vec::new() },
            head,
        })
    })
}
