//! A token in a form body (RFC 6750 §2.2), which the upstream must not get.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Either, Full, Limited};
use hyper::body::Incoming;

use crate::gateway::reply::{Rejection, Reply};

const MAX_FORM: usize = 1 << 20;
const TIME_TO_SEND: Duration = Duration::from_secs(10);

/// Moves it to where the guard looks, and finds any other token beside it.
pub async fn move_to_header(
    request: Request<Incoming>,
) -> Result<Request<Either<Incoming, Full<Bytes>>>, Reply> {
    let media_type = request
        .headers()
        .get(header::CONTENT_TYPE)
        .and_then(|value| value.as_bytes().split(|byte| *byte == b';').next());
    let is_form = media_type.is_some_and(|name| {
        name.trim_ascii().eq_ignore_ascii_case(b"application/x-www-form-urlencoded")
    });
    if !is_form || matches!(*request.method(), Method::GET | Method::HEAD) {
        return Ok(request.map(Either::Left));
    }
    let (head, body) = request.into_parts();
    let mut request = Request::from_parts(head, ());
    let Ok(Ok(form)) =
        tokio::time::timeout(TIME_TO_SEND, Limited::new(body, MAX_FORM).collect()).await
    else {
        return Err(Rejection(
            StatusCode::PAYLOAD_TOO_LARGE,
            "a form must be at most 1 MiB, and arrive within 10 seconds",
        )
        .answer(&request));
    };
    let form = form.to_bytes();
    let (tokens, rest): (Vec<_>, Vec<_>) =
        form.split(|byte| *byte == b'&').partition(|pair| pair.starts_with(b"access_token="));
    for (_, token) in tokens.into_iter().take(2).flat_map(form_urlencoded::parse) {
        let value = HeaderValue::try_from(format!("Bearer {token}"))
            .unwrap_or(HeaderValue::from_static("Bearer "));
        request.headers_mut().append(header::AUTHORIZATION, value);
    }
    request.headers_mut().remove(header::CONTENT_LENGTH);
    Ok(request.map(|()| Either::Right(Full::new(rest.join(&b'&').into()))))
}
