//! Finding out where a request came from.

use http::Request;
use tower::util::MapRequestLayer;

use crate::peer::TrustedProxies;
use crate::server::wire::{Call, Endpoint, Head, Unread};

pub(crate) fn peer(
    endpoint: Endpoint,
    proxies: TrustedProxies,
) -> MapRequestLayer<impl Fn(Request<Unread>) -> Call<Unread> + Clone> {
    MapRequestLayer::new(move |request: Request<Unread>| {
        let (http, content) = request.into_parts();
        Call { head: Box::new(Head { caller: proxies.caller(&http), http, endpoint }), content }
    })
}
