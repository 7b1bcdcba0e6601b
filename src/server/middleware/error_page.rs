//! Giving a refusal its page, in the reader's language and the operator's theme.

use std::convert::Infallible;
use std::sync::Arc;

use tower::ServiceExt;
use tower::util::BoxCloneSyncService;
use tower_layer::Layer;
use tower_service::Service;

use crate::server::http_types::{EndpointRequest, Reply, UnreadBody};
use crate::server::pages::error_pages::{self, NextStep, PendingErrorPage};
use crate::server::pages::{PageRenderer, ResolvedTheme};

type ErrorPageService = BoxCloneSyncService<EndpointRequest<UnreadBody>, Reply, Infallible>;

pub(crate) fn error_page<S>(theme: Arc<ResolvedTheme>) -> impl Layer<S, Service = ErrorPageService>
where
    S: Service<EndpointRequest<UnreadBody>, Response = Reply, Error = Infallible, Future: Send>
        + Clone
        + Send
        + Sync
        + 'static,
{
    tower_layer::layer_fn(move |inner: S| {
        let theme = theme.clone();
        ErrorPageService::new(tower::service_fn(move |call: EndpointRequest<UnreadBody>| {
            let query = call.query().unwrap_or_default();
            let renderer = PageRenderer::new(
                theme.clone(),
                query.all("ui_locales").next(),
                &call.http.headers,
            );
            let is_form = call.http.method == http::Method::POST;
            let this_page = format!("?{}", call.http.uri.query().unwrap_or_default());
            let reply = inner.clone().oneshot(call);
            async move {
                let Ok(mut reply) = reply.await;
                let Some(PendingErrorPage(error)) = reply.extensions_mut().remove() else {
                    return Ok(reply);
                };
                // A form that is out of date, a rate limit and an outage can all pass.
                let onward = match error.status().as_u16() {
                    403 if is_form => NextStep::TryAgain(&this_page),
                    429 | 500.. => NextStep::TryAgain(&this_page),
                    _ => NextStep::Nowhere,
                };
                let (page, body) = error_pages::error(&renderer, &error, onward).into_parts();
                reply.headers_mut().extend(page.headers);
                (*reply.status_mut(), *reply.body_mut()) = (page.status, body);
                Ok(reply)
            }
        }))
    })
}
