//! Checks that the settings of several features share.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::Error;

pub(super) const SECOND: Duration = Duration::from_secs(1);
pub(super) const DAY: Duration = Duration::from_secs(24 * 3600);

pub(super) fn check_duration(
    setting: &'static str,
    value: Duration,
    allowed: RangeInclusive<Duration>,
) -> Result<(), Error> {
    if allowed.contains(&value) {
        return Ok(());
    }
    let least = allowed.start().as_secs();
    let most = allowed.end().as_secs();
    let error = Error::invalid(format_args!("{setting} must be from {least} to {most} seconds"));
    Err(Error::about(setting, "")(error))
}

pub(super) fn no_repeats(
    setting: &'static str,
    names: impl Iterator<Item = impl Into<String>>,
) -> Result<(), Error> {
    let mut seen = std::collections::HashSet::<String>::new();
    match names.filter_map(|name| seen.replace(name.into())).next() {
        Some(name) => Err(Error::about(setting, &name)(Error::invalid(format_args!(
            "{setting} {name:?} is given twice"
        )))),
        None => Ok(()),
    }
}
