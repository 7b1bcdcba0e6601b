//! Finding out where a request came from.

use http::Request;
use tower::util::MapRequestLayer;

use crate::peer::TrustedProxies;
use crate::server::http_types::{Endpoint, EndpointRequest, RequestHead, UnreadBody};

pub(crate) fn peer(
    endpoint: Endpoint,
    proxies: TrustedProxies,
) -> MapRequestLayer<impl Fn(Request<UnreadBody>) -> EndpointRequest<UnreadBody> + Clone> {
    MapRequestLayer::new(move |request: Request<UnreadBody>| {
        let (http, content) = request.into_parts();
        EndpointRequest {
            head: Box::new(RequestHead { caller: proxies.caller(&http), http, endpoint }),
            content,
        }
    })
}
