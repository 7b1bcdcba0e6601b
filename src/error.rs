//! The error that an app sees. Peers see an `OAuthError` or a `Refusal` instead.

use std::fmt;

/// A mistake in a configuration or an operation that failed. The message says what to fix.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    setting: Option<&'static str>,
    item: Option<String>,
}

/// What sort of [`Error`] it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting or an argument is wrong.
    Invalid,
    /// There is no such client, user or grant.
    NotFound,
    /// The client or user exists already.
    AlreadyExists,
    /// The store or a provider cannot be used now.
    Unavailable,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: message.to_string(), setting: None, item: None }
    }

    pub(crate) fn invalid(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    /// For a removal that another node may have made first.
    #[cfg(feature = "server")]
    pub(crate) fn unless_not_found(self) -> Result<(), Self> {
        if self.kind == ErrorKind::NotFound { Ok(()) } else { Err(self) }
    }

    /// Marks errors as being about a setting, and one of its items unless that is empty.
    #[cfg(feature = "server")]
    pub(crate) fn about(setting: &'static str, item: &str) -> impl Fn(Self) -> Self {
        move |error| Self {
            setting: Some(setting),
            item: (!item.is_empty()).then(|| item.into()),
            ..error
        }
    }

    /// The server's setting that is at fault, if one is, by the name of its builder method:
    /// `issuer`, `code_ttl`, `client`. With it, a program can point into its own configuration.
    pub fn setting(&self) -> Option<&str> {
        self.setting
    }

    /// Which client, user, scope, resource or trusted issuer is at fault, if one is.
    pub fn item(&self) -> Option<&str> {
        self.item.as_deref()
    }

    /// What sort of error this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// An error's message followed by those of its sources, on one line.
pub(crate) fn with_sources(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ").replace('\n', " ")
}

/// Implements `Debug` with the type's name and the listed fields alone, for types that hold
/// secrets, closures or trait objects.
macro_rules! opaque_debug {
    ($name:ident $(<$($generic:tt),+>)? $(, $field:ident)*) => {
        impl$(<$($generic),+>)? std::fmt::Debug for $name$(<$($generic),+>)? {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name))
                    $(.field(stringify!($field), &self.$field))*
                    .finish_non_exhaustive()
            }
        }
    };
}
pub(crate) use opaque_debug;
