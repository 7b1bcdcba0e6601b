//! Copying a request so that it can be sent again.
//!
//! The layer takes any body type, with no bound by which to copy one. So it recognises the usual types
//! by their `TypeId`, which the compiler does for it, and the app can name one more.

use std::any::Any;
use std::convert::Infallible;

use bytes::Bytes;
use http::Request;
use http_body::Body;
use http_body_util::combinators::{BoxBody, UnsyncBoxBody};
use http_body_util::{Empty, Full};
use tower::BoxError;

/// Given a body and an `Option` of the same type, it fills the option if it can copy the body.
pub(super) type CopyBody = fn(&dyn Any, &mut dyn Any);

/// Calls a function for each of the usual body types that cannot be cloned.
macro_rules! for_streaming_bodies {
    ($function:ident($($argument:expr),*)) => {
        $function::<reqwest::Body>($($argument),*);
        #[cfg(feature = "axum")]
        $function::<axum::body::Body>($($argument),*);
        $function::<crate::Body>($($argument),*);
        for_streaming_bodies!($function($($argument),*), Infallible);
        for_streaming_bodies!($function($($argument),*), BoxError);
        for_streaming_bodies!($function($($argument),*), std::io::Error);
        for_streaming_bodies!($function($($argument),*), hyper::Error);
    };
    ($function:ident($($argument:expr),*), $error:ty) => {
        $function::<BoxBody<Bytes, $error>>($($argument),*);
        $function::<UnsyncBoxBody<Bytes, $error>>($($argument),*);
    };
}

/// A copy of the request, if its body is whole in memory or is empty.
pub(super) fn copy_request<B: 'static>(
    request: &Request<B>,
    app_type: Option<CopyBody>,
) -> Option<Request<B>> {
    let body = request.body();
    let mut copy = None::<B>;
    clone::<Full<Bytes>>(body, &mut copy);
    clone::<Empty<Bytes>>(body, &mut copy);
    clone::<String>(body, &mut copy);
    clone::<Vec<u8>>(body, &mut copy);
    clone::<Bytes>(body, &mut copy);
    clone::<()>(body, &mut copy);
    for_streaming_bodies!(copy_if_empty(body, &mut copy));
    if let Some(copy_body) = app_type {
        copy_body(body, &mut copy);
    }
    let mut copy = Request::new(copy?);
    *copy.method_mut() = request.method().clone();
    *copy.uri_mut() = request.uri().clone();
    *copy.version_mut() = request.version();
    *copy.headers_mut() = request.headers().clone();
    *copy.extensions_mut() = request.extensions().clone();
    Some(copy)
}

/// An empty body, if the type is one of the usual ones.
pub(super) fn empty<B: 'static>() -> Option<B> {
    let mut body = None::<B>;
    for_streaming_bodies!(fill_with_default(&mut body));
    body
}

fn clone<T: Clone + 'static>(body: &dyn Any, copy: &mut dyn Any) {
    if let Some(copy) = copy.downcast_mut::<Option<T>>() {
        *copy = body.downcast_ref().cloned();
    }
}

pub(super) fn copy_if_empty<T: Body + Default + 'static>(body: &dyn Any, copy: &mut dyn Any) {
    if body.downcast_ref::<T>().is_some_and(T::is_end_stream) {
        fill_with_default::<T>(copy);
    }
}

fn fill_with_default<T: Default + 'static>(place: &mut dyn Any) {
    if let Some(place) = place.downcast_mut::<Option<T>>() {
        *place = Some(T::default());
    }
}
