//! Recovery codes: one-time codes for someone who has lost their second factor.

mod store;

use foundation::db::Tx;
use foundation::secrets::random_bytes;
use foundation::{AccountId, Context, Result};

pub use store::{count_unused, delete};

const CODES_PER_ACCOUNT: usize = 10;
/// Crockford's Base32, which leaves out the letters that are easily misread.
const ALPHABET: &[u8; 32] = b"0123456789abcdefghjkmnpqrstvwxyz";

/// Replaces the account's codes and returns the new ones. Only their hashes are stored.
pub async fn renew(cx: &Context, tx: &mut Tx, account: AccountId) -> Result<Vec<String>> {
    delete(tx, account).await?;
    let mut codes = Vec::new();
    for _ in 0..CODES_PER_ACCOUNT {
        let code = format!("{}-{}", random_half(), random_half());
        store::insert(tx, account, hash(cx, account, &code)?).await?;
        codes.push(code);
    }
    Ok(codes)
}

/// Uses up a code. Returns false if the code is wrong or was already used.
pub async fn redeem(cx: &Context, tx: &mut Tx, account: AccountId, code: &str) -> Result<bool> {
    store::delete_one(tx, account, hash(cx, account, code)?).await
}

/// Returns five random characters, which is half of a code.
fn random_half() -> String {
    random_bytes::<5>().iter().map(|byte| char::from(ALPHABET[usize::from(byte % 32)])).collect()
}

/// Hashes a code, ignoring letter case and punctuation.
///
/// The hash is keyed. A code has only 50 bits, so someone with a copy of the database could reverse
/// a plain hash by brute force.
fn hash(cx: &Context, account: AccountId, code: &str) -> Result<Vec<u8>> {
    let code: String = code.chars().filter(char::is_ascii_alphanumeric).collect();
    cx.data_key.fingerprint(&format!("recovery code {account} {}", code.to_ascii_lowercase()))
}
