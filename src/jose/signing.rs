//! The server's private keys.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair, Ed25519KeyPair, KeyPair,
    RSA_PKCS1_SHA256, RsaKeyPair, RsaPublicKeyComponents,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Algorithm;
use crate::Error;
use crate::protocol::crypto::{encode, encode_onto};

/// The algorithms that the server signs with.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum SigningAlgorithm {
    Es256,
    Rs256,
    EdDsa,
}

impl TryFrom<Algorithm> for SigningAlgorithm {
    type Error = Error;

    fn try_from(algorithm: Algorithm) -> Result<Self, Error> {
        match algorithm {
            Algorithm::Es256 => Ok(Self::Es256),
            Algorithm::Rs256 => Ok(Self::Rs256),
            Algorithm::EdDsa => Ok(Self::EdDsa),
            other => Err(Error::invalid(format_args!(
                "the server signs with ES256, RS256 or EdDSA, not {other}"
            ))),
        }
    }
}

impl SigningAlgorithm {
    /// A new private key, in PKCS #8.
    pub(crate) fn generate(self) -> Result<Vec<u8>, Unspecified> {
        Ok(match self {
            Self::Es256 => EcdsaKeyPair::generate(&P256)?.to_pkcs8v1()?.as_ref().into(),
            Self::Rs256 => RsaKeyPair::generate(KeySize::Rsa2048)?.as_der()?.as_ref().into(),
            Self::EdDsa => Ed25519KeyPair::generate()?.to_pkcs8()?.as_ref().into(),
        })
    }
}

pub(crate) struct SigningKey {
    pub(crate) algorithm: SigningAlgorithm,
    pub(crate) public_jwk: Value,
    pair: Pair,
    /// The same for every token, so it is encoded once, with its dot.
    header: String,
}

enum Pair {
    Ecdsa(EcdsaKeyPair),
    Rsa(RsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

impl SigningKey {
    pub(crate) fn new(algorithm: SigningAlgorithm, kid: &str, pkcs8: &[u8]) -> Option<Self> {
        let (mut jwk, pair) = match algorithm {
            SigningAlgorithm::Es256 => {
                let pair = EcdsaKeyPair::from_pkcs8(&P256, pkcs8).ok()?;
                let (x, y) = pair.public_key().as_ref().get(1..)?.split_at_checked(32)?;
                (
                    json!({"alg": "ES256", "kty": "EC", "crv": "P-256", "x": encode(x), "y": encode(y)}),
                    Pair::Ecdsa(pair),
                )
            }
            SigningAlgorithm::Rs256 => {
                let pair = RsaKeyPair::from_pkcs8(pkcs8).ok()?;
                let RsaPublicKeyComponents::<Vec<u8>> { n, e } = pair.public_key().into();
                (
                    json!({"alg": "RS256", "kty": "RSA", "n": encode(n), "e": encode(e)}),
                    Pair::Rsa(pair),
                )
            }
            SigningAlgorithm::EdDsa => {
                let pair = Ed25519KeyPair::from_pkcs8(pkcs8).ok()?;
                let x = encode(pair.public_key());
                (
                    json!({"alg": "EdDSA", "kty": "OKP", "crv": "Ed25519", "x": x}),
                    Pair::Ed25519(pair),
                )
            }
        };
        (jwk["kid"], jwk["use"]) = (kid.into(), "sig".into());
        let header =
            encode(json!({"typ": "at+jwt", "alg": jwk["alg"], "kid": kid}).to_string()) + ".";
        Some(Self { algorithm, public_jwk: jwk, pair, header })
    }

    /// A JWT access token with these claims (RFC 9068 §2).
    pub(crate) fn sign_access_token(&self, claims: &str) -> Result<String, Unspecified> {
        let mut token = String::with_capacity(self.header.len() + claims.len() * 4 / 3 + 350);
        token.push_str(&self.header);
        encode_onto(&mut token, claims);
        let signature = match &self.pair {
            Pair::Ecdsa(pair) => pair.sign(&SystemRandom::new(), token.as_bytes())?.as_ref().into(),
            Pair::Ed25519(pair) => pair.try_sign(token.as_bytes())?.as_ref().into(),
            Pair::Rsa(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(
                    &RSA_PKCS1_SHA256,
                    &SystemRandom::new(),
                    token.as_bytes(),
                    &mut signature,
                )?;
                signature
            }
        };
        token.push('.');
        encode_onto(&mut token, signature);
        Ok(token)
    }
}
