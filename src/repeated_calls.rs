//! Warnings for a builder method that is called twice, where a reader could expect the calls to add up.

use std::panic::Location;

/// `advice` says what to write in place of the second call.
#[track_caller]
pub(crate) fn warn(method: &str, advice: &str) {
    let at = Location::caller();
    tracing::warn!(%at, "a second call to {method} replaces the first: {advice}");
}

/// Warns if `later` leaves out a scope of `earlier`.
#[cfg(feature = "client")]
#[track_caller]
pub(crate) fn warn_of_lost_scope(method: &str, earlier: Option<&str>, later: &str) {
    let is_lost = |name| !later.split_whitespace().any(|kept| kept == name);
    if earlier.unwrap_or_default().split_whitespace().any(is_lost) {
        warn(method, "give all the scopes in one call, separated by spaces");
    }
}
