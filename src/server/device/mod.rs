//! The device authorization grant (RFC 8628). Its stored requests are in `grants/device.rs`.

mod authorization_endpoint;
mod grant_type;
mod verification_page;

pub(crate) use self::authorization_endpoint::DeviceAuthorization;
pub(crate) use self::grant_type::setup;
pub(crate) use self::verification_page::DeviceVerification;
use crate::protocol::client_metadata::DEVICE_CODE;
use crate::server::grant_types::GrantTypeSettings;
use crate::server::http_types::Endpoint;

pub(crate) fn endpoints(grant_types: &GrantTypeSettings) -> &'static [Endpoint] {
    if grant_types.is_on(DEVICE_CODE) {
        &[Endpoint::DeviceAuthorization, Endpoint::DeviceVerification]
    } else {
        &[]
    }
}
