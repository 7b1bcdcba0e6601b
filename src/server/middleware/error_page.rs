//! Giving a refusal its page, in the reader's language and the operator's look.

use std::convert::Infallible;
use std::sync::Arc;

use tower::ServiceExt;
use tower::util::BoxCloneSyncService;
use tower_layer::Layer;
use tower_service::Service;

use crate::server::pages::html::{self, Unshown};
use crate::server::pages::{Look, Screen};
use crate::server::wire::{Call, Reply, Unread};

type WithPages = BoxCloneSyncService<Call<Unread>, Reply, Infallible>;

pub(crate) fn error_page<S>(look: Arc<Look>) -> impl Layer<S, Service = WithPages>
where
    S: Service<Call<Unread>, Response = Reply, Error = Infallible, Future: Send>
        + Clone
        + Send
        + Sync
        + 'static,
{
    tower_layer::layer_fn(move |inner: S| {
        let look = look.clone();
        WithPages::new(tower::service_fn(move |call: Call<Unread>| {
            let query = call.query().unwrap_or_default();
            let screen =
                Screen::new(look.clone(), query.all("ui_locales").next(), &call.http.headers);
            let reply = inner.clone().oneshot(call);
            async move {
                let Ok(mut reply) = reply.await;
                let Some(Unshown(error)) = reply.extensions_mut().remove() else {
                    return Ok(reply);
                };
                let (page, body) = html::error(&screen, &error, None).into_parts();
                reply.headers_mut().extend(page.headers);
                (*reply.status_mut(), *reply.body_mut()) = (page.status, body);
                Ok(reply)
            }
        }))
    })
}
