//! Parses and verifies password hashes: Tenantry's own Argon2id, and those of imported users.

use std::num::NonZeroU32;
use std::str::FromStr;

use argon2::password_hash::phc::PasswordHash;
use argon2::{Argon2, Block, Params};
use aws_lc_rs::pbkdf2;
use aws_lc_rs::pbkdf2::{PBKDF2_HMAC_SHA1, PBKDF2_HMAC_SHA256, PBKDF2_HMAC_SHA512};
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, Engine};
use foundation::FieldProblem;
use foundation::secrets::{constant_time_eq, random_bytes};
use foundation::validation::{HashProblem, Limit};

// An imported hash sets the cost of each sign-in attempt, so the cost is limited. Each limit is
// about one second of work for one core.
const MAX_BCRYPT_COST: u32 = 14;
const MAX_PBKDF2_ROUNDS: u64 = 3_000_000;
const MAX_ARGON2_KIB: u64 = 256 * 1024;
/// The limit on memory, in KiB, multiplied by the number of passes.
const MAX_ARGON2_WORK: u64 = 4 * MAX_ARGON2_KIB;

const MIN_BCRYPT_COST: u32 = 4;
const MAX_CHARS: usize = 512;
/// A shorter digest has probably been truncated, and could match wrong passwords.
const MIN_DIGEST_BYTES: usize = 16;

/// The start of a hash that has the parameters of `Argon2::default()`.
const CURRENT_PREFIX: &str = "$argon2id$v=19$m=19456,t=2,p=1$";
/// The prefixes that Django and Spring put before a standard hash.
const FRAMEWORK_PREFIXES: [&str; 4] = ["argon2", "bcrypt$", "{bcrypt}", "{argon2}"];

/// A parsed password hash whose cost is within the limits.
pub enum Hash {
    Argon2 { hasher: Argon2<'static>, salt: Vec<u8>, digest: Vec<u8> },
    Bcrypt(String),
    Pbkdf2 { algorithm: pbkdf2::Algorithm, rounds: NonZeroU32, salt: Vec<u8>, digest: Vec<u8> },
}

/// Whether the hash has today's algorithm and parameters. If not, it should be replaced the next
/// time that the password is known.
pub fn is_current(hash: &str) -> bool {
    hash.starts_with(CURRENT_PREFIX)
}

/// The error never quotes the text, because it may be a plain password given by mistake.
impl FromStr for Hash {
    type Err = FieldProblem;

    fn from_str(text: &str) -> Result<Self, FieldProblem> {
        let unprefixed = FRAMEWORK_PREFIXES.iter().find_map(|prefix| text.strip_prefix(prefix));
        let text = unprefixed.unwrap_or(text);
        if text.len() > MAX_CHARS {
            return Err(FieldProblem::OverLimit(Limit::Characters(MAX_CHARS)));
        }

        let (algorithm, parsed) = if text.starts_with("$argon2") {
            ("Argon2", parse_argon2(text))
        } else if ["$2a$", "$2b$", "$2y$"].iter().any(|prefix| text.starts_with(prefix)) {
            ("bcrypt", parse_bcrypt(text))
        } else if text.trim_start_matches('$').starts_with("pbkdf2") {
            ("PBKDF2", parse_pbkdf2(text))
        } else if text.starts_with("AQAAAA") {
            ("PBKDF2", parse_asp_net(text))
        } else {
            return Err(HashProblem::UnknownAlgorithm.into());
        };

        match parsed {
            Some(Parsed::Usable(hash)) => Ok(hash),
            Some(Parsed::TooCostly(problem)) => Err(problem.into()),
            None => Err(HashProblem::Malformed { algorithm: algorithm.to_owned() }.into()),
        }
    }
}

/// A well-formed hash. The parsers below return `None` for a malformed one.
enum Parsed {
    Usable(Hash),
    TooCostly(HashProblem),
}

fn parse_argon2(text: &str) -> Option<Parsed> {
    // Hashes of Argon2 version 16 have no version field.
    let text =
        if text.contains("$v=") { text.to_owned() } else { text.replacen("$m=", "$v=16$m=", 1) };
    let hash = PasswordHash::new(&text).ok()?;
    let params = Params::try_from(&hash).ok()?;
    let algorithm = argon2::Algorithm::new(hash.algorithm.as_str()).ok()?;
    let version = argon2::Version::try_from(hash.version?).ok()?;
    let salt = hash.salt?.as_ref().to_vec();
    let digest = hash.hash?.as_bytes().to_vec();
    if digest.len() < MIN_DIGEST_BYTES {
        return None;
    }

    let memory_kib = u64::from(params.m_cost());
    let passes = u64::from(params.t_cost());
    if memory_kib > MAX_ARGON2_KIB || memory_kib * passes > MAX_ARGON2_WORK {
        return Some(Parsed::TooCostly(HashProblem::Argon2TooCostly));
    }
    let hasher = Argon2::new(algorithm, version, params);
    Some(Parsed::Usable(Hash::Argon2 { hasher, salt, digest }))
}

fn parse_bcrypt(text: &str) -> Option<Parsed> {
    // A prefix such as `$2b$10$` is followed by the salt and the digest, in bcrypt's own Base64.
    let salt_and_digest = text.get(7..)?;
    let is_base64 = |c: char| c.is_ascii_alphanumeric() || "./".contains(c);
    if salt_and_digest.len() != 53 || !salt_and_digest.chars().all(is_base64) {
        return None;
    }

    let cost = text.parse::<bcrypt::HashParts>().ok()?.get_cost();
    if cost < MIN_BCRYPT_COST {
        return None;
    }
    if cost > MAX_BCRYPT_COST {
        return Some(Parsed::TooCostly(HashProblem::BcryptTooCostly { max_cost: MAX_BCRYPT_COST }));
    }
    Some(Parsed::Usable(Hash::Bcrypt(text.to_owned())))
}

/// Parses the text formats of PBKDF2.
fn parse_pbkdf2(text: &str) -> Option<Parsed> {
    // Passlib writes `.` in place of `+`, and only some formats have padding.
    let base64 = |text: &str| {
        BASE64_STANDARD_NO_PAD.decode(text.replace('.', "+").trim_end_matches('=')).ok()
    };
    match text.split('$').collect::<Vec<_>>()[..] {
        // PHC: `$pbkdf2-sha256$i=ROUNDS,l=LENGTH$SALT$DIGEST`. Passlib has only `ROUNDS` there.
        ["", scheme, params, salt, digest] => {
            let hmac = if scheme == "pbkdf2" { "sha1" } else { scheme.strip_prefix("pbkdf2-")? };
            let digest = base64(digest)?;
            let mut rounds = params.trim_start_matches("i=");
            if let Some((before, length)) = rounds.split_once(",l=") {
                if length != digest.len().to_string() {
                    return None;
                }
                rounds = before;
            }
            pbkdf2_from_parts(hmac, rounds.parse().ok()?, base64(salt)?, digest)
        }
        // Django: `pbkdf2_sha256$ROUNDS$SALT$DIGEST`.
        [scheme, rounds, salt, digest] => {
            let hmac = scheme.strip_prefix("pbkdf2_")?;
            pbkdf2_from_parts(hmac, rounds.parse().ok()?, salt.into(), base64(digest)?)
        }
        // Werkzeug: `pbkdf2:sha256:ROUNDS$SALT$DIGEST`, with the digest in hex.
        [method, salt, digest] => {
            let (hmac, rounds) = method.strip_prefix("pbkdf2:")?.split_once(':')?;
            pbkdf2_from_parts(hmac, rounds.parse().ok()?, salt.into(), hex::decode(digest).ok()?)
        }
        _ => None,
    }
}

/// Parses the binary format of ASP.NET Core Identity. It has a version byte, three big-endian
/// numbers (the HMAC algorithm, the rounds and the salt's length), the salt and the digest.
fn parse_asp_net(text: &str) -> Option<Parsed> {
    let bytes = BASE64_STANDARD.decode(text).ok()?;
    let u32_at = |offset: usize| Some(u32::from_be_bytes(*bytes.get(offset..)?.first_chunk()?));
    let hmac = *["sha1", "sha256", "sha512"].get(u32_at(1)? as usize)?;
    let rounds = u32_at(5)?;
    let salt_length = u32_at(9)? as usize;
    let (salt, digest) = bytes.get(13..)?.split_at_checked(salt_length)?;
    pbkdf2_from_parts(hmac, rounds.into(), salt.into(), digest.into())
}

fn pbkdf2_from_parts(hmac: &str, rounds: u64, salt: Vec<u8>, digest: Vec<u8>) -> Option<Parsed> {
    let (algorithm, block_bytes) = match hmac {
        "sha1" => (PBKDF2_HMAC_SHA1, 20),
        "sha256" => (PBKDF2_HMAC_SHA256, 32),
        "sha512" => (PBKDF2_HMAC_SHA512, 64),
        _ => return None,
    };
    if digest.len() < MIN_DIGEST_BYTES {
        return None;
    }

    // PBKDF2 runs all the rounds again for each block of the digest.
    let total_rounds = rounds.saturating_mul(digest.len().div_ceil(block_bytes) as u64);
    if total_rounds > MAX_PBKDF2_ROUNDS {
        let problem = HashProblem::Pbkdf2TooCostly { max_rounds: MAX_PBKDF2_ROUNDS };
        return Some(Parsed::TooCostly(problem));
    }
    let rounds = NonZeroU32::new(u32::try_from(rounds).ok()?)?;
    Some(Parsed::Usable(Hash::Pbkdf2 { algorithm, rounds, salt, digest }))
}

impl Hash {
    pub(super) fn matches(&self, password: &str, memory: &mut Argon2Memory) -> bool {
        let password = password.as_bytes();
        match self {
            Self::Argon2 { hasher, salt, digest } => memory
                .digest(hasher, password, salt, digest.len())
                .is_ok_and(|computed| constant_time_eq(computed, digest)),
            Self::Bcrypt(hash) => bcrypt::verify(password, hash).unwrap_or(false),
            Self::Pbkdf2 { algorithm, rounds, salt, digest } => {
                pbkdf2::verify(*algorithm, *rounds, salt, password, digest).is_ok()
            }
        }
    }
}

/// Argon2's working memory. Reusing it saves about five thousand page faults for each hash.
pub(super) struct Argon2Memory(Vec<Block>);

impl Default for Argon2Memory {
    fn default() -> Self {
        Self(vec![Block::new(); Params::DEFAULT.block_count()])
    }
}

impl Argon2Memory {
    /// Hashes a password with a new salt and the current parameters.
    pub fn hash(&mut self, password: &str) -> argon2::Result<String> {
        let salt = random_bytes::<16>();
        let digest = self.digest(&Argon2::default(), password.as_bytes(), &salt, 32)?;
        let [salt, digest] = [&salt[..], &digest].map(|part| BASE64_STANDARD_NO_PAD.encode(part));
        Ok(format!("{CURRENT_PREFIX}{salt}${digest}"))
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
                hasher.hash_password_into_with_memory(password, salt, &mut digest, blocks)?;
            }
            // An imported hash can need more memory than is kept here.
            None => hasher.hash_password_into(password, salt, &mut digest)?,
        }
        Ok(digest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn no_hash_is_accepted_above_the_cost_limits(
            start in r"\$?(argon2id|2b|pbkdf2[-_:]sha256|pbkdf2)[$:](v=19\$)?|AQAAAA",
            cost in r"(i=)?[0-9]{1,12}|m=[0-9]{1,11},t=[0-9]{1,3},p=1|",
            rest in r"\$[A-Za-z]{11}A\$[a-f]{42}A|[A-Za-z0-9$=é]{0,60}",
        ) {
            match format!("{start}{cost}{rest}").parse() {
                Ok(Hash::Argon2 { hasher, .. }) => assert!(hasher.params().m_cost() <= 256 * 1024),
                Ok(Hash::Pbkdf2 { rounds, .. }) => assert!(rounds.get() <= 3_000_000),
                Ok(Hash::Bcrypt(hash)) => assert!(&hash[4..6] <= "14"),
                Err(problem) => assert!(rest.len() < 8 || !problem.to_string().contains(&rest)),
            }
        }
    }
}
