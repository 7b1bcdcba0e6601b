//! The body type of layers that sometimes answer for themselves.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use pin_project_lite::pin_project;

use crate::error::opaque_debug;

pin_project! {
    /// Either the wrapped service's body, untouched, or one that this crate made.
    ///
    /// The endpoints wrap no service, and answer with `Body` at its default parameter.
    pub struct Body<B = String> {
        #[pin]
        kind: Kind<B>,
    }
}

pin_project! {
    #[project = KindProjection]
    enum Kind<B> {
        Inner { #[pin] body: B },
        Whole { bytes: Bytes },
        // The mutex is never locked: it makes the body `Sync`, which `BoxBody` asks for.
        Stream { body: parking_lot::Mutex<UnsyncBoxBody<Bytes, std::convert::Infallible>> },
    }
}

opaque_debug!(Body<B>);

impl<B> Body<B> {
    pub(crate) fn inner(body: B) -> Self {
        Self { kind: Kind::Inner { body } }
    }
}

impl Body {
    #[cfg(feature = "server")]
    pub(crate) fn stream(chunks: impl futures_util::Stream<Item = Bytes> + Send + 'static) -> Self {
        let frames = futures_util::StreamExt::map(chunks, |chunk| Ok(Frame::data(chunk)));
        let body = http_body_util::StreamBody::new(frames).boxed_unsync().into();
        Self { kind: Kind::Stream { body } }
    }

    /// Any body as one of these. If it fails, it ends.
    #[cfg(feature = "server")]
    pub(crate) fn erase<B: http_body::Body<Data = Bytes> + Send + 'static>(mut body: B) -> Self {
        if let Some(own) = (&mut body as &mut dyn std::any::Any).downcast_mut::<Self>() {
            return std::mem::take(own);
        }
        let mut body = Box::pin(body);
        Self::stream(futures_util::stream::poll_fn(move |cx| {
            body.as_mut().poll_frame(cx).map(|frame| frame?.ok()?.into_data().ok())
        }))
    }

    /// The same body, as the answer of a layer around a service whose bodies are `B`.
    pub(crate) fn cast<B>(self) -> Body<B> {
        match self.kind {
            Kind::Inner { .. } => Body::default(),
            Kind::Whole { bytes } => bytes.into(),
            Kind::Stream { body } => Body { kind: Kind::Stream { body } },
        }
    }
}

impl<B> From<Bytes> for Body<B> {
    fn from(bytes: Bytes) -> Self {
        Self { kind: Kind::Whole { bytes } }
    }
}

impl<B> From<String> for Body<B> {
    fn from(text: String) -> Self {
        Bytes::from(text).into()
    }
}

impl<B> From<&'static str> for Body<B> {
    fn from(text: &'static str) -> Self {
        Bytes::from(text).into()
    }
}

impl<B> Default for Body<B> {
    fn default() -> Self {
        Bytes::new().into()
    }
}

impl<B> http_body::Body for Body<B>
where
    B: http_body::Body,
    B::Data: From<Bytes>,
{
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Self::Data>, Self::Error>>> {
        match self.project().kind.project() {
            KindProjection::Inner { body } => body.poll_frame(cx),
            KindProjection::Whole { bytes } if bytes.is_empty() => Poll::Ready(None),
            KindProjection::Whole { bytes } => {
                Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes).into()))))
            }
            KindProjection::Stream { body } => Pin::new(body.get_mut())
                .poll_frame(cx)
                .map(|frame| frame.map(|Ok(frame)| Ok(frame.map_data(Into::into)))),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.kind {
            Kind::Inner { body } => body.is_end_stream(),
            Kind::Whole { bytes } => bytes.is_empty(),
            Kind::Stream { .. } => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.kind {
            Kind::Inner { body } => body.size_hint(),
            Kind::Whole { bytes } => SizeHint::with_exact(bytes.len() as u64),
            Kind::Stream { .. } => SizeHint::default(),
        }
    }
}

/// Why [`read_limited`] gave up.
#[derive(Clone, Copy, Debug)]
pub(crate) enum ReadError {
    TooLarge,
    Broken,
}

/// Reads a whole body of at most `limit` bytes.
pub(crate) async fn read_limited<B: http_body::Body>(
    body: B,
    limit: usize,
) -> Result<Vec<u8>, ReadError> {
    use bytes::{Buf, BufMut};

    if body.size_hint().lower() > limit as u64 {
        return Err(ReadError::TooLarge);
    }
    let mut body = std::pin::pin!(body);
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        if let Ok(data) = frame.map_err(|_| ReadError::Broken)?.into_data() {
            if data.remaining() > limit - bytes.len() {
                return Err(ReadError::TooLarge);
            }
            bytes.put(data);
        }
    }
    Ok(bytes)
}
