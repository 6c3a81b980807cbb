//! What a driver is told, and what it answers.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use foundation::outbox::Failure;
use foundation::{DateTime, Result, TenantId};
use serde::{Deserialize, Serialize};
use tenants::{Placement, Slug};
use uuid::Uuid;

use crate::stamps::Stamps;
use crate::{Action, ResourceId, RetentionReason, Role, Values};

pub const MAX_VALUES_BYTES: usize = 256 * 1024;

/// A resource with its secrets opened. A share has its pool's outputs and secrets under its own.
#[derive(Clone, Serialize)]
pub struct Instance {
    pub id: ResourceId,
    /// The resource that holds its data: itself or, for a share, its pool.
    #[serde(skip)]
    pub home: ResourceId,
    #[serde(skip)]
    pub tenant_id: Option<TenantId>,
    /// Whether it is being torn down.
    #[serde(skip)]
    pub is_leaving: bool,
    #[serde(skip)]
    pub role: Role,
    #[serde(skip)]
    pub retained_because: Option<RetentionReason>,
    /// The stamps that the registry expects to find in it.
    #[serde(skip)]
    pub stamps: Stamps,
    /// The unprotected tables that a pool is known to have. No migration may add another.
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
    pub fn sharer(&self) -> Option<TenantId> {
        self.tenant_id.filter(|_| self.placement == Placement::Pool)
    }

    /// Whether this is a pool itself, which tenants share or are about to.
    pub fn is_pool(&self) -> bool {
        self.tenant_id.is_none() && self.role != Role::Retained
    }
}

#[derive(Serialize)]
pub struct TenantFacts {
    pub id: TenantId,
    pub slug: Slug,
    pub name: String,
    pub tier: String,
}

/// It serialises as what a script or a webhook is given.
#[derive(Serialize)]
pub struct Call<'a> {
    /// The same for each attempt at one operation.
    #[serde(skip)]
    pub id: Uuid,
    /// What a database writes into its witness record. The registry expects it there.
    #[serde(skip)]
    pub stamp: Uuid,
    #[serde(skip)]
    pub now: DateTime,
    #[serde(serialize_with = "outward")]
    pub action: Action,
    /// The version to bring it to.
    pub version: String,
    #[serde(rename = "resource")]
    pub target: Instance,
    /// Absent for a pool itself.
    pub tenant: Option<TenantFacts>,
    /// The resource that this one replaces in a tier change.
    pub from: Option<Instance>,
    pub dependencies: BTreeMap<String, Instance>,
    #[serde(skip)]
    pub journal: &'a dyn Journal,
}

impl Action {
    /// The action as the operator's provisioners know it.
    pub fn outward(self) -> Self {
        match self {
            Self::Restore => Self::Provision,
            Self::Refresh | Self::Reopen => Self::Update,
            other => other,
        }
    }
}

fn outward<S: serde::Serializer>(action: &Action, to: S) -> Result<S::Ok, S::Error> {
    action.outward().serialize(to)
}

impl Call<'_> {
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

/// Where a driver notes work that can outlive our process.
#[async_trait]
pub trait Journal: Sync {
    /// Until [`Self::end`] or `limit`, no one calls the driver for this resource.
    async fn begin(&self, limit: Duration) -> Result<()>;

    async fn end(&self) -> Result<()>;

    /// Replaces the resource's log.
    async fn log(&self, text: &str) -> Result<()>;

    fn callback_url(&self, version: &str) -> Result<String>;
}

pub enum Reply {
    Done(Report),
    /// The answer will come to the callback URL.
    Later,
}

/// What is absent stays as it was.
#[derive(Default)]
pub struct Report {
    pub version: Option<String>,
    pub outputs: Option<Values>,
    pub secrets: Option<Values>,
    /// The answer to `check`.
    pub exists: Option<bool>,
    /// The tables of a pool that do not keep tenants apart.
    pub unprotected_tables: Option<Vec<String>>,
}

impl Report {
    pub fn exists(exists: bool) -> Self {
        Self { exists: Some(exists), ..Self::default() }
    }

    /// With `version`, unless the driver knows better.
    pub(crate) fn at(self, version: String) -> Self {
        Self { version: self.version.or(Some(version)), ..self }
    }
}

/// What a script writes, or a webhook answers.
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
    /// Nothing at all is a valid answer. The error never quotes a value, which may be a secret.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let text = foundation::text::decode(bytes)?;
        if text.trim().is_empty() {
            return Ok(Self::default());
        }
        serde_json::from_str(&text).map_err(|error| match error.to_string() {
            message if !error.is_data() || message.starts_with("unknown field") => message,
            _ => r#"it must be like {"outputs": {}, "secrets": {}, "exists": true}"#.to_owned(),
        })
    }

    pub fn into_report(self) -> Result<Report, Failure> {
        let Self { outputs, secrets, exists, error } = self;
        let json = serde_json::json!({"outputs": outputs, "secrets": secrets});
        let problem = match error {
            Some(error) => error,
            None if json.to_string().len() > MAX_VALUES_BYTES => {
                "its outputs and secrets are larger than the limit of 256 KiB".to_owned()
            }
            None => match foundation::http::find_nul(&json) {
                Some(path) => format!("{} holds a NUL character", path.trim_start_matches('.')),
                None => return Ok(Report { outputs, secrets, exists, ..Report::default() }),
            },
        };
        Err(Failure::permanent(problem))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn a_refused_answer_never_quotes_a_value(
            text in r#"\{("(outputs|secrets|exists|error)":("hush"|\{"a":"hush"\}|\["hush"\]|hush),?){0,3}\}"#,
        ) {
            assert!(Answer::parse(text.as_bytes()).err().is_none_or(|why| !why.contains("hush")));
        }
    }
}
