//! Idempotency keys: a repeated request returns what the first request created.

mod store;

use axum::http::HeaderValue;
use chrono::TimeDelta;
use uuid::Uuid;

pub use store::sweep;

use crate::db::Tx;
use crate::secrets::sha256;
use crate::{Actor, Context, Error, ErrorCode, FieldProblem, Result, text};

const HEADER: &str = "Idempotency-Key";
const LIFETIME: TimeDelta = TimeDelta::hours(24);
const MAX_KEY_CHARS: usize = 255;

/// A request's idempotency key. The default is for a request that has none.
#[derive(Default)]
pub struct Idempotency(Option<KeyedRequest>);

struct KeyedRequest {
    key: String,
    /// What the request asks for. A key may be used again only with the same content.
    content: String,
}

impl Idempotency {
    pub fn new(key: &str, content: &str) -> Result<Self> {
        let key = text::validate_line(key, MAX_KEY_CHARS)
            .map_err(|problem| Error::invalid(HEADER, problem))?;
        Ok(Self(Some(KeyedRequest { key, content: content.to_owned() })))
    }

    /// `content` is called only if the header is present.
    pub fn from_header(
        key: Option<&HeaderValue>,
        content: impl FnOnce() -> String,
    ) -> Result<Self> {
        match key {
            Some(key) => Self::new(&String::from_utf8_lossy(key.as_bytes()), &content()),
            None => Ok(Self::default()),
        }
    }

    /// Makes a key from a form's values and from the random id that the form was rendered with.
    /// Posting the same values twice creates one thing. Changed values create another.
    pub fn from_form(submission_id: &str, values: &impl serde::Serialize) -> Result<Self> {
        let key = hex::encode(sha256(serde_json::to_vec(&(submission_id, values))?));
        Self::new(&key, "form")
    }

    /// Stores the key with `new_id` and returns `None`. If an earlier request has used the key,
    /// this returns the id that it stored, and the caller must not create anything.
    ///
    /// The key is committed in the transaction that creates the thing. So a crash cannot separate
    /// the two, a failed request does not use up its key, and a concurrent repeat waits for the
    /// outcome of the first request.
    pub async fn claim(
        &self,
        cx: &Context,
        tx: &mut Tx,
        actor: &Actor,
        new_id: Uuid,
    ) -> Result<Option<Uuid>> {
        let Some(KeyedRequest { key, content }) = &self.0 else { return Ok(None) };
        // Each caller has its own keys, so no caller can fetch what another has created.
        let (actor_kind, actor_id, _) = actor.audit_identity();
        let key_hash = sha256(serde_json::to_vec(&(actor_kind, actor_id, actor.tenant(), key))?);
        let claim =
            store::Claim { fingerprint: cx.data_key.fingerprint(content)?, created_id: new_id };

        let expires_at = tx.now() + LIFETIME;
        if store::insert_unless_in_use(tx, &key_hash, &claim, expires_at).await? {
            return Ok(None);
        }
        let earlier = store::find(tx, &key_hash).await?;
        if earlier.fingerprint != claim.fingerprint {
            let detail = "This Idempotency-Key was already used for a different request.";
            let problem = FieldProblem::other("was used for a different request");
            return Err(
                Error::with_code(ErrorCode::IdempotencyMismatch, detail).about(HEADER, problem)
            );
        }
        Ok(Some(earlier.created_id))
    }
}
