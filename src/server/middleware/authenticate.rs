//! Client authentication (RFC 6749 §2.3).

use std::sync::Arc;

use super::step::{Await, Step};
use crate::protocol::params::Params;
use crate::server::authentication::Authenticator;
use crate::server::wire::{Call, FromClient};

pub(crate) fn authenticate(
    authenticator: Arc<Authenticator>,
) -> Await<impl Step<Call<Params>, Out = Call<FromClient>>> {
    Await::new(move |Call { head, content: params }: Call<Params>| {
        let authenticator = authenticator.clone();
        async move {
            let client = authenticator.authenticate(&head.http, &params, head.caller).await?;
            Ok(Call { head, content: FromClient { client, params } })
        }
    })
}
