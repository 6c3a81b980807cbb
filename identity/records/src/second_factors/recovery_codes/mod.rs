//! One-time codes for someone who has lost their second factor.

use foundation::db::{Read, Tx};
use foundation::secrets::random_bytes;
use foundation::{AccountId, Context, Result};

const COUNT: usize = 10;
/// Without the letters that look like digits.
const ALPHABET: &[u8; 32] = b"0123456789abcdefghjkmnpqrstvwxyz";

/// Makes new codes, which end the earlier ones.
pub async fn renew(cx: &Context, tx: &mut Tx, account: AccountId) -> Result<Vec<String>> {
    delete(tx, account).await?;
    let half = || -> String {
        random_bytes::<5>()
            .iter()
            .map(|byte| char::from(ALPHABET[usize::from(byte % 32)]))
            .collect()
    };
    let codes: Vec<_> = (0..COUNT).map(|_| format!("{}-{}", half(), half())).collect();
    for code in &codes {
        let sql = "INSERT INTO recovery_codes (account_id, code_hash) VALUES ($1, $2)";
        tx.execute(sql, &[&account, &hash(cx, account, code)?]).await?;
    }
    Ok(codes)
}

pub async fn redeem(cx: &Context, tx: &mut Tx, account: AccountId, code: &str) -> Result<bool> {
    let sql = "DELETE FROM recovery_codes WHERE account_id = $1 AND code_hash = $2";
    Ok(tx.execute(sql, &[&account, &hash(cx, account, code)?]).await? == 1)
}

pub async fn count_unused(db: &impl Read, account: AccountId) -> Result<i64> {
    let sql = "SELECT count(*) FROM recovery_codes WHERE account_id = $1";
    Ok(db.one::<(i64,)>(sql, &[&account]).await?.0)
}

pub async fn delete(tx: &mut Tx, account: AccountId) -> Result<()> {
    tx.execute("DELETE FROM recovery_codes WHERE account_id = $1", &[&account]).await.map(drop)
}

/// Keyed, because 50 bits would not stand up to someone who has the database.
fn hash(cx: &Context, account: AccountId, code: &str) -> Result<Vec<u8>> {
    let code: String = code.chars().filter(char::is_ascii_alphanumeric).collect();
    cx.data_key.fingerprint(&format!("recovery code {account} {}", code.to_ascii_lowercase()))
}
