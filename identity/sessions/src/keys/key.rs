//! One signing key pair, parsed and ready for use.
//!
//! Signing calls aws-lc directly, because jsonwebtoken would parse the private key again for each
//! signature.

use anyhow::{Context as _, anyhow};
use aws_lc_rs::encoding::{AsDer, Pkcs8V1Der};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair, KeyPair as _, RSA_PKCS1_SHA256,
};
use foundation::Result;
use foundation::secrets::{base64url, sha256};
use identity_records::clients::signing_algorithm::Algorithm;
use jsonwebtoken::DecodingKey;
use serde::Serialize;

/// The private and public halves of a key.
enum KeyPair {
    Rsa(rsa::KeyPair),
    Ec(EcdsaKeyPair),
}

pub struct Key {
    pair: KeyPair,
    pub verifier: DecodingKey,
    pub jwk: Jwk,
}

/// A public key as a JSON Web Key (RFC 7517).
#[derive(Clone, Serialize)]
pub struct Jwk {
    #[serde(rename = "use")]
    usage: &'static str,
    pub alg: Algorithm,
    /// The key's id, which is its thumbprint (RFC 7638).
    pub kid: String,
    #[serde(flatten)]
    public: PublicKey,
}

/// The fields are in the order that a thumbprint needs (RFC 7638).
#[derive(Clone, Serialize)]
#[serde(untagged)]
enum PublicKey {
    Rsa { e: String, kty: &'static str, n: String },
    Ec { crv: &'static str, kty: &'static str, x: String, y: String },
}

impl Key {
    /// Generates a private key, encoded as PKCS #8.
    pub fn generate(algorithm: Algorithm) -> Result<Vec<u8>> {
        let der = match algorithm {
            Algorithm::Es256 => EcdsaKeyPair::generate(&P256)
                .and_then(|pair| pair.to_pkcs8v1())
                .map(|der| der.as_ref().to_vec()),
            _ => rsa::KeyPair::generate(KeySize::Rsa2048)
                .and_then(|pair| pair.as_der())
                .map(|der: Pkcs8V1Der<'_>| der.as_ref().to_vec()),
        };
        Ok(der.context("cannot make a signing key")?)
    }

    pub fn parse(alg: Algorithm, der: &[u8]) -> Result<Self> {
        let (verifier, public, pair) = if alg == Algorithm::Es256 {
            let pair = EcdsaKeyPair::from_pkcs8(&P256, der).context("unreadable signing key")?;
            let point = pair.public_key().as_ref();
            // An uncompressed point is one tag byte and then the two coordinates.
            let (x, y) = point[1..].split_at(32);
            let public =
                PublicKey::Ec { crv: "P-256", kty: "EC", x: base64url(x), y: base64url(y) };
            (DecodingKey::from_ec_der(point), public, KeyPair::Ec(pair))
        } else {
            let pair = rsa::KeyPair::from_pkcs8(der).context("unreadable signing key")?;
            let n = pair.public_key().modulus().big_endian_without_leading_zero();
            let e = pair.public_key().exponent().big_endian_without_leading_zero();
            let public = PublicKey::Rsa { e: base64url(e), kty: "RSA", n: base64url(n) };
            (DecodingKey::from_rsa_raw_components(n, e), public, KeyPair::Rsa(pair))
        };
        let kid = base64url(sha256(serde_json::to_vec(&public)?));
        Ok(Self { pair, verifier, jwk: Jwk { usage: "sig", alg, kid, public } })
    }

    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        let random = SystemRandom::new();
        let failed = |_| anyhow!("cannot sign");
        match &self.pair {
            KeyPair::Ec(pair) => {
                let signature = pair.sign(&random, message).map_err(failed)?;
                Ok(signature.as_ref().to_vec())
            }
            KeyPair::Rsa(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(&RSA_PKCS1_SHA256, &random, message, &mut signature).map_err(failed)?;
                Ok(signature)
            }
        }
    }
}
