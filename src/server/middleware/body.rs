//! Reading a request within its limits of size and time.

use http::{Method, StatusCode};

use super::step::{Await, Step};
use crate::OAuthError;
use crate::server::wire::{Call, MAX_QUERY, Unread};

pub(crate) fn body() -> Await<impl Step<Call<Unread>, Out = Call<Vec<u8>>>> {
    Await::new(async |Call { head, content }: Call<Unread>| {
        if head.http.uri.query().is_some_and(|query| query.len() > MAX_QUERY) {
            return Err(OAuthError::invalid_request("the query is longer than 16 KiB")
                .with_status(StatusCode::URI_TOO_LONG));
        }
        let has_body = matches!(head.http.method, Method::POST | Method::PUT);
        Ok(Call { content: if has_body { content.read().await? } else { Vec::new() }, head })
    })
}
