//! Parsing a body as a form (RFC 6749 Appendix B).

use super::step::Check;
use crate::OAuthError;
use crate::protocol::params::Params;
use crate::server::wire::Call;

type Checked<T> = Result<Call<T>, OAuthError>;

pub(crate) fn form() -> Check<impl Fn(Call<Vec<u8>>) -> Checked<Params> + Clone> {
    Check::new(|call: Call<Vec<u8>>| Ok(Call { content: call.form()?, head: call.head }))
}

/// Refuses a form without this parameter.
pub(crate) fn require(
    name: &'static str,
) -> Check<impl Fn(Call<Params>) -> Checked<Params> + Clone> {
    Check::new(move |call: Call<Params>| call.content.require(name).map(drop).map(|()| call))
}
