//! What a driver receives for one action, and what it returns.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use foundation::outbox::Failure;
use foundation::{DateTime, Result, TenantId};
use serde::{Deserialize, Serialize};
use tenants::{Placement, Slug};
use uuid::Uuid;

use crate::registry::stamps::Stamps;
use crate::{Action, ResourceId, RetentionReason, Role, Values};

/// The limit on one resource's outputs and secrets together, as JSON.
pub const MAX_VALUES_BYTES: usize = 256 * 1024;

/// A registry row as a driver sees it, with its secrets decrypted.
///
/// A tenant's share of a pool also has the pool's outputs and secrets. The fields that are
/// serialized are part of the input of a script or a webhook.
#[derive(Clone, Serialize)]
pub struct Instance {
    pub id: ResourceId,
    /// The id of the instance that stores the data: the pool's id for a share, and otherwise `id`.
    #[serde(skip)]
    pub storage_id: ResourceId,
    #[serde(skip)]
    pub tenant_id: Option<TenantId>,
    /// Whether the instance's destruction has begun.
    #[serde(skip)]
    pub is_deprovisioning: bool,
    #[serde(skip)]
    pub role: Role,
    #[serde(skip)]
    pub retained_because: Option<RetentionReason>,
    /// The operation ids that the registry accepts in the instance's witness record, which is the
    /// record that a database keeps about its own history.
    #[serde(skip)]
    pub stamps: Stamps,
    /// The tables without a `tenant_id` that a pool is known to have. No migration may add another.
    #[serde(skip)]
    pub unprotected_tables: Vec<String>,
    pub name: String,
    pub placement: Placement,
    pub version: Option<String>,
    pub outputs: Values,
    pub secrets: Values,
}

impl Instance {
    /// The tenant, if this is a tenant's share of a pool.
    pub fn pool_tenant(&self) -> Option<TenantId> {
        self.tenant_id.filter(|_| self.placement == Placement::Pool)
    }

    /// Whether this is a pool itself, which tenants share or will share. A retained pool is out of
    /// use, and does not count.
    pub fn is_pool(&self) -> bool {
        self.tenant_id.is_none() && self.role != Role::Retained
    }
}

/// The tenant that a call is for.
#[derive(Serialize)]
pub struct TenantInfo {
    pub id: TenantId,
    pub slug: Slug,
    pub name: String,
    pub tier: String,
}

/// One request to a driver. Its serialized form is the input of a script or a webhook.
#[derive(Serialize)]
pub struct Call<'a> {
    /// The call's id, which stays the same when an operation is retried.
    #[serde(skip)]
    pub id: Uuid,
    /// The id that a database driver writes into the instance's witness record. The registry
    /// already expects to find it there.
    #[serde(skip)]
    pub stamp: Uuid,
    #[serde(skip)]
    pub now: DateTime,
    #[serde(serialize_with = "serialize_for_provisioner")]
    pub action: Action,
    /// The version that the instance should have afterwards.
    pub version: String,
    #[serde(rename = "resource")]
    pub target: Instance,
    /// `None` if the target has no tenant, such as a pool itself.
    pub tenant: Option<TenantInfo>,
    /// The instance that the target replaces in a tier change.
    pub from: Option<Instance>,
    /// The resources in the config's `depends_on`, by name.
    pub dependencies: BTreeMap<String, Instance>,
    #[serde(skip)]
    pub journal: &'a dyn CallJournal,
}

impl Action {
    /// The action that a script or a webhook receives. Their protocol has fewer actions.
    pub fn for_provisioner(self) -> Self {
        match self {
            Self::Restore => Self::Provision,
            Self::Refresh | Self::Reopen => Self::Update,
            other => other,
        }
    }
}

fn serialize_for_provisioner<S: serde::Serializer>(
    action: &Action,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    action.for_provisioner().serialize(serializer)
}

impl Call<'_> {
    /// The instance that a move copies from.
    pub fn source(&self) -> Result<&Instance, Failure> {
        self.from.as_ref().ok_or_else(|| Failure::permanent("there is nothing to move from"))
    }

    /// Every secret that the call carries.
    pub fn secrets(&self) -> impl Iterator<Item = &serde_json::Value> {
        let instances =
            [&self.target].into_iter().chain(&self.from).chain(self.dependencies.values());
        instances.flat_map(|instance| instance.secrets.values())
    }
}

/// Lets a driver record work that can outlive this process, such as a running script.
#[async_trait]
pub trait CallJournal: Sync {
    /// Records that the work is starting. No other call for this resource begins until
    /// [`Self::end`] is called, `limit` has passed, or the driver knows that the work has ended.
    async fn begin(&self, limit: Duration) -> Result<()>;

    /// Records that the work has ended.
    async fn end(&self) -> Result<()>;

    /// Replaces the resource's log.
    async fn save_log(&self, text: &str) -> Result<()>;

    /// The URL to which a webhook provisioner can post its answer later.
    fn callback_url(&self, version: &str) -> Result<String>;
}

pub enum Reply {
    Done(Report),
    /// A webhook provisioner has accepted the call, and will post its answer to the callback URL.
    AwaitCallback,
}

/// The result of an action that succeeded. A field that is `None` leaves the registry unchanged.
#[derive(Default)]
pub struct Report {
    pub version: Option<String>,
    pub outputs: Option<Values>,
    pub secrets: Option<Values>,
    /// The answer to `check`. `close` also sets it to false if there is no data to keep.
    pub exists: Option<bool>,
    /// The tables of a pool that have no `tenant_id`, and so do not keep tenants apart.
    pub unprotected_tables: Option<Vec<String>>,
}

impl Report {
    pub fn exists(exists: bool) -> Self {
        Self { exists: Some(exists), ..Self::default() }
    }

    /// Sets the version, unless the driver has reported one.
    pub(crate) fn with_default_version(self, version: String) -> Self {
        Self { version: self.version.or(Some(version)), ..self }
    }
}

/// The JSON that a script writes to its output file, or that a webhook provisioner sends back.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Answer {
    outputs: Option<Values>,
    pub secrets: Option<Values>,
    exists: Option<bool>,
    /// Makes the action fail with this cause.
    error: Option<String>,
}

impl Answer {
    /// Parses an answer, which may be empty. An error never quotes a value, because the value may
    /// be a secret.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let text = foundation::text::decode(bytes)?;
        if text.trim().is_empty() {
            return Ok(Self::default());
        }
        serde_json::from_str(&text).map_err(|error| {
            let message = error.to_string();
            let may_quote_value = error.is_data() && !message.starts_with("unknown field");
            if may_quote_value {
                r#"it must be like {"outputs": {}, "secrets": {}, "exists": true}"#.to_owned()
            } else {
                message
            }
        })
    }

    /// Fails if the answer reports an error, or has values that the registry cannot store.
    pub fn into_report(self) -> Result<Report, Failure> {
        let Self { outputs, secrets, exists, error } = self;
        if let Some(error) = error {
            return Err(Failure::permanent(error));
        }

        let json = serde_json::json!({"outputs": outputs, "secrets": secrets});
        if json.to_string().len() > MAX_VALUES_BYTES {
            return Err(Failure::permanent(
                "its outputs and secrets are larger than the limit of 256 KiB",
            ));
        }
        if let Some(path) = foundation::http::find_nul(&json) {
            let path = path.trim_start_matches('.');
            return Err(Failure::permanent(format!("{path} holds a NUL character")));
        }
        Ok(Report { outputs, secrets, exists, ..Report::default() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A regular expression for valid and invalid answers that contain the secret `hush`.
    const ANSWERS_WITH_A_SECRET: &str =
        r#"\{("(outputs|secrets|exists|error)":("hush"|\{"a":"hush"\}|\["hush"\]|hush),?){0,3}\}"#;

    proptest::proptest! {
        #[test]
        fn the_error_for_an_invalid_answer_never_quotes_a_value(
            text in ANSWERS_WITH_A_SECRET,
        ) {
            let error = Answer::parse(text.as_bytes()).err();
            assert!(error.is_none_or(|message| !message.contains("hush")));
        }
    }
}
