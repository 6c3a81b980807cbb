//! The password hashes that we can check: our own, and those that imported users bring.

use std::num::NonZeroU32;
use std::str::FromStr;

use argon2::password_hash::phc::PasswordHash;
use argon2::{Argon2, Block, Params};
use aws_lc_rs::pbkdf2;
use aws_lc_rs::pbkdf2::{PBKDF2_HMAC_SHA1, PBKDF2_HMAC_SHA256, PBKDF2_HMAC_SHA512};
use base64::prelude::{BASE64_STANDARD, *};
use foundation::secrets::{constant_time_eq, random_bytes};

// Each stands for about a second of one core.
const MAX_BCRYPT_COST: u32 = 14;
const MAX_PBKDF2_ROUNDS: u64 = 3_000_000;
const MAX_ARGON2_KIB: u64 = 256 * 1024;
const MAX_ARGON2_WORK: u64 = 4 * MAX_ARGON2_KIB;
const MAX_CHARS: usize = 512;
/// A shorter one has been cut off, and would match wrong passwords.
const MIN_DIGEST_BYTES: usize = 16;

/// How `Argon2::default()` starts a hash.
const CURRENT: &str = "$argon2id$v=19$m=19456,t=2,p=1$";
/// What Django and Spring put before a standard hash.
const WRAPPERS: [&str; 4] = ["argon2", "bcrypt$", "{bcrypt}", "{argon2}"];

pub enum Hash {
    Argon2 { hasher: Argon2<'static>, salt: Vec<u8>, digest: Vec<u8> },
    Bcrypt(String),
    Pbkdf2 { algorithm: pbkdf2::Algorithm, rounds: NonZeroU32, salt: Vec<u8>, digest: Vec<u8> },
}

pub fn is_current(hash: &str) -> bool {
    hash.starts_with(CURRENT)
}

/// The error never quotes the text, which may be a password.
impl FromStr for Hash {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = WRAPPERS.iter().find_map(|start| text.strip_prefix(start)).unwrap_or(text);
        let (family, parsed) = match text {
            _ if text.len() > MAX_CHARS => {
                return Err(format!("must be at most {MAX_CHARS} characters"));
            }
            _ if text.starts_with("$argon2") => ("Argon2", argon2(text)),
            _ if ["$2a$", "$2b$", "$2y$"].iter().any(|start| text.starts_with(start)) => {
                ("bcrypt", bcrypt(text))
            }
            _ if text.trim_start_matches('$').starts_with("pbkdf2") => {
                ("PBKDF2", labelled_pbkdf2(text))
            }
            _ if text.starts_with("AQAAAA") => ("PBKDF2", asp_net(text)),
            _ => return Err("is not a bcrypt, Argon2 or PBKDF2 hash".to_owned()),
        };
        match parsed {
            Some((hash, true)) => Ok(hash),
            Some(_) => Err(format!(
                "is too costly: {family} {}",
                match family {
                    "bcrypt" => format!("may have a cost of up to {MAX_BCRYPT_COST}"),
                    "PBKDF2" => format!("may have up to {MAX_PBKDF2_ROUNDS} rounds"),
                    _ => "may use 256 MiB, and 1 GiB over all passes".to_owned(),
                }
            )),
            None => Err(format!("is not a whole {family} hash in a form that we know")),
        }
    }
}

/// With whether its cost is bearable.
type Parsed = Option<(Hash, bool)>;

fn argon2(text: &str) -> Parsed {
    // Version 16 wrote no version.
    let text =
        if text.contains("$v=") { text.to_owned() } else { text.replacen("$m=", "$v=16$m=", 1) };
    let hash = PasswordHash::new(&text).ok()?;
    let params = Params::try_from(&hash).ok()?;
    let algorithm = argon2::Algorithm::new(hash.algorithm.as_str()).ok()?;
    let version = argon2::Version::try_from(hash.version?).ok()?;
    let (salt, digest) = (hash.salt?.as_ref().to_vec(), hash.hash?.as_bytes().to_vec());
    let (memory, passes) = (u64::from(params.m_cost()), u64::from(params.t_cost()));
    let is_bearable = memory <= MAX_ARGON2_KIB && memory * passes <= MAX_ARGON2_WORK;
    let hasher = Argon2::new(algorithm, version, params);
    (digest.len() >= MIN_DIGEST_BYTES)
        .then_some((Hash::Argon2 { hasher, salt, digest }, is_bearable))
}

fn bcrypt(text: &str) -> Parsed {
    let is_digit = |c: char| c.is_ascii_alphanumeric() || "./".contains(c);
    text.get(7..).filter(|rest| rest.len() == 53 && rest.chars().all(is_digit))?;
    let cost = text.parse::<bcrypt::HashParts>().ok()?.get_cost();
    (cost >= 4).then(|| (Hash::Bcrypt(text.to_owned()), cost <= MAX_BCRYPT_COST))
}

/// PHC and Passlib start with `$`, Django has `pbkdf2_`, and Werkzeug `pbkdf2:`.
fn labelled_pbkdf2(text: &str) -> Parsed {
    let base64 = |text: &str| {
        BASE64_STANDARD_NO_PAD.decode(text.replace('.', "+").trim_end_matches('=')).ok()
    };
    let (name, rounds, salt, digest) = match text.split('$').collect::<Vec<_>>()[..] {
        ["", name, rounds, salt, digest] => {
            let name = if name == "pbkdf2" { "sha1" } else { name.strip_prefix("pbkdf2-")? };
            let (rounds, digest) = (rounds.trim_start_matches("i="), base64(digest)?);
            let (rounds, length) =
                rounds.split_once(",l=").map_or((rounds, None), |(r, l)| (r, Some(l)));
            length.is_none_or(|length| length == digest.len().to_string()).then_some(())?;
            (name, rounds, base64(salt)?, digest)
        }
        [name, rounds, salt, digest] => {
            (name.strip_prefix("pbkdf2_")?, rounds, salt.into(), base64(digest)?)
        }
        [method, salt, digest] => {
            let (name, rounds) = method.strip_prefix("pbkdf2:")?.split_once(':')?;
            (name, rounds, salt.into(), hex::decode(digest).ok()?)
        }
        _ => return None,
    };
    pbkdf2_of(name, rounds.parse().ok()?, salt, digest)
}

/// ASP.NET Core Identity: a version byte, then the digest's number, the rounds and the salt's
/// length.
fn asp_net(text: &str) -> Parsed {
    let bytes = BASE64_STANDARD.decode(text).ok()?;
    let number = |at: usize| Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
    let (salt, digest) = bytes.get(13..)?.split_at_checked(number(9)? as usize)?;
    pbkdf2_of(
        ["sha1", "sha256", "sha512"].get(number(1)? as usize)?,
        number(5)?.into(),
        salt.into(),
        digest.into(),
    )
}

fn pbkdf2_of(name: &str, rounds: u64, salt: Vec<u8>, digest: Vec<u8>) -> Parsed {
    let (algorithm, block) = match name {
        "sha1" => (PBKDF2_HMAC_SHA1, 20),
        "sha256" => (PBKDF2_HMAC_SHA256, 32),
        "sha512" => (PBKDF2_HMAC_SHA512, 64),
        _ => return None,
    };
    // Each block of the digest takes all the rounds again.
    let work = rounds.saturating_mul(digest.len().div_ceil(block) as u64);
    let rounds = NonZeroU32::new(u32::try_from(rounds).unwrap_or(u32::MAX))
        .filter(|_| digest.len() >= MIN_DIGEST_BYTES)?;
    Some((Hash::Pbkdf2 { algorithm, rounds, salt, digest }, work <= MAX_PBKDF2_ROUNDS))
}

impl Hash {
    pub fn matches(&self, password: &str, memory: &mut Memory) -> bool {
        let password = password.as_bytes();
        match self {
            Self::Argon2 { hasher, salt, digest } => memory
                .digest(hasher, password, salt, digest.len())
                .is_ok_and(|made| constant_time_eq(made, digest)),
            Self::Bcrypt(hash) => bcrypt::verify(password, hash).unwrap_or(false),
            Self::Pbkdf2 { algorithm, rounds, salt, digest } => {
                pbkdf2::verify(*algorithm, *rounds, salt, password, digest).is_ok()
            }
        }
    }
}

/// Argon2's working memory. Used again, it spares each hash five thousand page faults.
pub struct Memory(Vec<Block>);

impl Default for Memory {
    fn default() -> Self {
        Self(vec![Block::new(); Params::DEFAULT.block_count()])
    }
}

impl Memory {
    /// A new hash in our own form.
    pub fn hash(&mut self, password: &str) -> argon2::Result<String> {
        let salt = random_bytes::<16>();
        let digest = self.digest(&Argon2::default(), password.as_bytes(), &salt, 32)?;
        let [salt, digest] = [&salt[..], &digest].map(|part| BASE64_STANDARD_NO_PAD.encode(part));
        Ok(format!("{CURRENT}{salt}${digest}"))
    }

    fn digest(
        &mut self,
        hasher: &Argon2<'_>,
        password: &[u8],
        salt: &[u8],
        length: usize,
    ) -> argon2::Result<Vec<u8>> {
        let mut digest = vec![0; length];
        match self.0.get_mut(..hasher.params().block_count()) {
            Some(blocks) => {
                hasher.hash_password_into_with_memory(password, salt, &mut digest, blocks)
            }
            None => hasher.hash_password_into(password, salt, &mut digest),
        }
        .map(|()| digest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn no_mangled_hash_is_taken_at_an_unbounded_cost(
            start in r"\$?(argon2id|2b|pbkdf2[-_:]sha256|pbkdf2)[$:](v=19\$)?|AQAAAA",
            cost in r"(i=)?[0-9]{1,12}|m=[0-9]{1,11},t=[0-9]{1,3},p=1|",
            rest in r"\$[A-Za-z]{11}A\$[a-f]{42}A|[A-Za-z0-9$=é]{0,60}",
        ) {
            match format!("{start}{cost}{rest}").parse() {
                Ok(Hash::Argon2 { hasher, .. }) => assert!(hasher.params().m_cost() <= 256 * 1024),
                Ok(Hash::Pbkdf2 { rounds, .. }) => assert!(rounds.get() <= 3_000_000),
                Ok(Hash::Bcrypt(hash)) => assert!(&hash[4..6] <= "14"),
                Err(why) => assert!(rest.len() < 8 || !why.contains(&rest)),
            }
        }
    }
}
