//! Async closures as hooks.

/// An async closure or function whose future is `Send`. It is cloned for each call, so what it
/// captures should be cheap to clone, as a database pool or an `Arc` is.
///
/// Every such closure implements it. It exists because Rust cannot yet say this of `AsyncFn`, and its
/// members are not for you to call or to implement.
#[diagnostic::on_unimplemented(
    message = "this is not an async closure that can serve as this hook",
    note = "it must be `Clone`, own what it captures (`async move |...|`), and hold nothing across an await that is not `Send`"
)]
pub trait AsyncHook<Arguments, Output>: Clone + Send + Sync + 'static {
    #[doc(hidden)]
    type Future: Future<Output = Output> + Send;

    #[doc(hidden)]
    fn run(self, arguments: Arguments) -> Self::Future;
}

impl<F, A, Fut> AsyncHook<(A,), Fut::Output> for F
where
    F: FnOnce(A) -> Fut + Clone + Send + Sync + 'static,
    Fut: Future + Send,
{
    type Future = Fut;

    fn run(self, (a,): (A,)) -> Fut {
        self(a)
    }
}

impl<F, A, B, Fut> AsyncHook<(A, B), Fut::Output> for F
where
    F: FnOnce(A, B) -> Fut + Clone + Send + Sync + 'static,
    Fut: Future + Send,
{
    type Future = Fut;

    fn run(self, (a, b): (A, B)) -> Fut {
        self(a, b)
    }
}

/// Gives such a closure the hook's trait.
#[cfg(feature = "server")]
pub(crate) struct Async<F>(pub(crate) F);
