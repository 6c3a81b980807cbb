//! Signing keys: sealed in the database, and parsed once into memory.

use anyhow::{Context as _, anyhow};
use aws_lc_rs::encoding::{AsDer, Pkcs8V1Der};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::{KeyPair as _, RSA_PKCS1_SHA256};
use foundation::db::{Read, Tx};
use foundation::secrets::{base64url, sha256};
use foundation::{Context, Result};
use jsonwebtoken::DecodingKey;
use serde::Serialize;

const ALGORITHM: &str = "RS256";

/// Newest first.
pub struct Keys(Vec<Key>);

struct Key {
    pair: KeyPair,
    verifier: DecodingKey,
    jwk: Jwk,
}

/// A public key as RFC 7517 writes it.
#[derive(Clone, Serialize)]
pub struct Jwk {
    kty: &'static str,
    #[serde(rename = "use")]
    usage: &'static str,
    alg: &'static str,
    kid: String,
    n: String,
    e: String,
}

#[derive(Serialize)]
struct Header<'a> {
    alg: &'a str,
    typ: &'a str,
    kid: &'a str,
}

impl Key {
    fn new(pair: KeyPair) -> Self {
        let (modulus, exponent) = (pair.public_key().modulus(), pair.public_key().exponent());
        let modulus = modulus.big_endian_without_leading_zero();
        let exponent = exponent.big_endian_without_leading_zero();
        let verifier = DecodingKey::from_rsa_raw_components(modulus, exponent);
        let (n, e) = (base64url(modulus), base64url(exponent));
        // The key's RFC 7638 thumbprint.
        let kid = base64url(sha256(format!(r#"{{"e":"{e}","kty":"RSA","n":"{n}"}}"#)));
        Self { verifier, jwk: Jwk { kty: "RSA", usage: "sig", alg: ALGORITHM, kid, n, e }, pair }
    }
}

impl Keys {
    pub async fn load(cx: &Context) -> Result<Self> {
        let sql = "SELECT id, private_key FROM signing_keys ORDER BY created_at DESC";
        let mut keys = Vec::new();
        for (id, sealed) in cx.db.all::<(String, Vec<u8>)>(sql, &[]).await? {
            let der: Vec<u8> = cx.master_key.open(&purpose(&id), &sealed)?;
            keys.push(Key::new(KeyPair::from_pkcs8(&der).context("unreadable signing key")?));
        }
        Ok(Self(keys))
    }

    /// Makes the first key, if there is none, and gives its id.
    pub async fn ensure(cx: &Context, tx: &mut Tx) -> Result<Option<String>> {
        if tx.optional::<()>("SELECT 1 FROM signing_keys LIMIT 1", &[]).await?.is_some() {
            return Ok(None);
        }
        let key = Key::new(KeyPair::generate(KeySize::Rsa2048).context("cannot make a key")?);
        let der: Pkcs8V1Der<'_> = key.pair.as_der().context("cannot export the key")?;
        let sealed = cx.master_key.seal(&purpose(&key.jwk.kid), &der.as_ref())?;
        let sql = "INSERT INTO signing_keys (id, algorithm, private_key, created_at)
                   VALUES ($1, $2, $3, $4)";
        tx.execute(sql, &[&key.jwk.kid, &ALGORITHM, &sealed, &tx.now()]).await?;
        Ok(Some(key.jwk.kid))
    }

    /// A compact JWS. jsonwebtoken would parse the private key again for each signature.
    pub fn sign(&self, typ: &str, claims: &impl Serialize) -> Result<String> {
        let key = self.0.first().ok_or_else(|| anyhow!("there is no signing key"))?;
        let header = serde_json::to_vec(&Header { alg: ALGORITHM, typ, kid: &key.jwk.kid })?;
        let signed = format!("{}.{}", base64url(header), base64url(serde_json::to_vec(claims)?));
        let mut signature = vec![0; key.pair.public_modulus_len()];
        (key.pair.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), signed.as_bytes(), &mut signature))
            .context("cannot sign")?;
        Ok(format!("{signed}.{}", base64url(signature)))
    }

    pub fn verifier(&self, kid: &str) -> Option<&DecodingKey> {
        self.0.iter().find(|key| key.jwk.kid == kid).map(|key| &key.verifier)
    }

    pub fn public(&self) -> Vec<Jwk> {
        self.0.iter().map(|key| key.jwk.clone()).collect()
    }
}

fn purpose(id: &str) -> String {
    format!("signing key {id}")
}
