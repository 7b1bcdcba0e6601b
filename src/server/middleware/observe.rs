//! Logs and metrics.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;
use tower_layer::Layer;
use tower_service::Service;
use tracing::Instrument;
use tracing::instrument::Instrumented;

use crate::OAuthError;
use crate::peer::CallerAddress;
use crate::server::http_types::{Endpoint, EndpointRequest, ErrorToLog, Reply};

pub(crate) fn observe<S>() -> impl Layer<S, Service = Observe<S>> {
    tower_layer::layer_fn(Observe)
}

#[derive(Clone)]
pub(crate) struct Observe<S>(S);

impl<S: Service<EndpointRequest<T>, Response = Reply>, T> Service<EndpointRequest<T>>
    for Observe<S>
{
    type Response = Reply;
    type Error = S::Error;
    type Future = Instrumented<Observed<S::Future>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, call: EndpointRequest<T>) -> Self::Future {
        let endpoint = call.endpoint;
        let caller = call.caller;
        let span = tracing::debug_span!("oauth", endpoint = endpoint.name());
        Observed { future: self.0.call(call), endpoint, caller }.instrument(span)
    }
}

pin_project! {
    pub(crate) struct Observed<F> {
        #[pin]
        future: F,
        endpoint: Endpoint,
        caller: CallerAddress,
    }
}

impl<F: Future<Output = Result<Reply, E>>, E> Future for Observed<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let mut reply = ready!(this.future.poll(cx))?;
        count(*this.endpoint);
        if let Some(ErrorToLog(error)) = reply.extensions_mut().remove() {
            report(this.endpoint.name(), *this.caller, &error);
        }
        Poll::Ready(Ok(reply))
    }
}

/// A label that is not a literal is allocated on each use, so the busy endpoints have their own.
fn count(endpoint: Endpoint) {
    const NAME: &str = "oauth_server_requests_total";
    let counter = match endpoint {
        Endpoint::Token => metrics::counter!(NAME, "endpoint" => "token"),
        Endpoint::Introspection => metrics::counter!(NAME, "endpoint" => "introspect"),
        _ => metrics::counter!(NAME, "endpoint" => endpoint.name()),
    };
    counter.increment(1);
}

/// Tells the operator why a request was refused.
pub(crate) fn report(endpoint: &'static str, peer: CallerAddress, error: &OAuthError) {
    let client_id = error.client_id();
    let code = error.code();
    let reason = error.description();
    let cause = error.cause();
    if error.status().is_server_error() {
        tracing::error!(endpoint, client_id, %peer, error = code, cause, "cannot answer a request");
    } else if code == "authorization_pending" {
        // A device's normal polling is no refusal.
        return;
    } else {
        tracing::info!(endpoint, client_id, %peer, error = code, reason, cause, "refused a request");
    }
    metrics::counter!("oauth_server_refusals_total", "endpoint" => endpoint, "error" => code.to_owned()).increment(1);
}
