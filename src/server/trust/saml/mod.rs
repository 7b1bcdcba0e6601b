//! Reading a SAML document, and checking who signed it.

mod signature;
pub(crate) mod xml;

pub(crate) use self::signature::Certificates;
