//! One signing key, parsed once: jsonwebtoken would parse it again for each signature.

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

enum Pair {
    Rsa(rsa::KeyPair),
    Ec(EcdsaKeyPair),
}

pub struct Key {
    pair: Pair,
    pub verifier: DecodingKey,
    pub jwk: Jwk,
}

/// A public key as RFC 7517 writes it.
#[derive(Clone, Serialize)]
pub struct Jwk {
    #[serde(rename = "use")]
    usage: &'static str,
    pub alg: Algorithm,
    pub kid: String,
    #[serde(flatten)]
    public: Public,
}

/// The fields are in the order that a thumbprint needs (RFC 7638).
#[derive(Clone, Serialize)]
#[serde(untagged)]
enum Public {
    Rsa { e: String, kty: &'static str, n: String },
    Ec { crv: &'static str, kty: &'static str, x: String, y: String },
}

impl Key {
    /// A new private key, as PKCS #8.
    pub fn generate(algorithm: Algorithm) -> Result<Vec<u8>> {
        let made = match algorithm {
            Algorithm::Es256 => EcdsaKeyPair::generate(&P256)
                .and_then(|pair| pair.to_pkcs8v1())
                .map(|der| der.as_ref().to_vec()),
            _ => rsa::KeyPair::generate(KeySize::Rsa2048)
                .and_then(|pair| pair.as_der())
                .map(|der: Pkcs8V1Der<'_>| der.as_ref().to_vec()),
        };
        Ok(made.context("cannot make a signing key")?)
    }

    pub fn parse(alg: Algorithm, der: &[u8]) -> Result<Self> {
        let (verifier, public, pair) = if alg == Algorithm::Es256 {
            let pair = EcdsaKeyPair::from_pkcs8(&P256, der).context("unreadable signing key")?;
            let point = pair.public_key().as_ref();
            let (x, y) = point[1..].split_at(32);
            let public = Public::Ec { crv: "P-256", kty: "EC", x: base64url(x), y: base64url(y) };
            (DecodingKey::from_ec_der(point), public, Pair::Ec(pair))
        } else {
            let pair = rsa::KeyPair::from_pkcs8(der).context("unreadable signing key")?;
            let (n, e) = (pair.public_key().modulus(), pair.public_key().exponent());
            let (n, e) = (n.big_endian_without_leading_zero(), e.big_endian_without_leading_zero());
            let public = Public::Rsa { e: base64url(e), kty: "RSA", n: base64url(n) };
            (DecodingKey::from_rsa_raw_components(n, e), public, Pair::Rsa(pair))
        };
        let kid = base64url(sha256(serde_json::to_vec(&public)?));
        Ok(Self { pair, verifier, jwk: Jwk { usage: "sig", alg, kid, public } })
    }

    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        let random = SystemRandom::new();
        let signed = match &self.pair {
            Pair::Ec(pair) => pair.sign(&random, message).map(|made| made.as_ref().to_vec()),
            Pair::Rsa(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(&RSA_PKCS1_SHA256, &random, message, &mut signature).map(|()| signature)
            }
        };
        Ok(signed.map_err(|_| anyhow!("cannot sign"))?)
    }
}
