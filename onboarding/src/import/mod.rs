//! Imports tenants, or one tenant's users, from a file.
//!
//! The request parses the file and stores its rows, encrypted, in batches. Jobs then make up to
//! three passes over the batches, one for each [`ImportStatus`]:
//!
//! 1. `checking` compares each row with the database, and changes nothing.
//! 2. `writing` creates the users or tenants. It runs only if every row is valid, or if the user
//!    chose to skip the invalid ones.
//! 3. `onboarding` waits for the workflows of the new tenants, and reports those that fail.
//!
//! A batch's effects commit together with the import's position in the file, so no row is written
//! twice after a crash.

pub mod api;
mod batch;
mod file;
mod job;
mod store;
mod tenant_rows;
mod user_rows;

use chrono::TimeDelta;
use foundation::db::Json;
use foundation::http::Upload;
use foundation::idempotency::Idempotency;
use foundation::paging::{Page, Paging};
use foundation::{
    Actor, DateTime, Error, ErrorCode, FieldProblem, Permission, Result, TenantId, id_type,
    text_enum,
};
use identity::ImportedUser;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

pub use file::FileSummary;
pub(crate) use job::process_batch;

use self::batch::PreparedFile;
use self::tenant_rows::ImportedTenant;
use crate::Onboarding;

/// How many imports can be queued for one tenant, or for tenants as a whole.
const MAX_UNFINISHED: usize = 5;
/// How long a finished import and its problems are kept.
const REPORT_RETENTION: TimeDelta = TimeDelta::days(30);

id_type!(ImportId);

text_enum! {
    /// `refused` means that some rows are invalid, so nothing was written. `failed` means that an
    /// error stopped the import; the rows that were written before it stay.
    ImportStatus {
        Checking = "checking",
        Writing = "writing",
        Onboarding = "onboarding",
        Completed = "completed",
        Refused = "refused",
        Failed = "failed",
    }
}

foundation::events! {
    operator_only = false;
    ImportStarted = "import.started" { tenant_id: Option<TenantId>, import_id: ImportId, rows: i64 }
    ImportFinished = "import.finished" {
        tenant_id: Option<TenantId>, import_id: ImportId, status: ImportStatus, created: i64,
    }
}

#[derive(Clone, Default, Serialize, Deserialize, IntoParams, ToSchema)]
#[into_params(parameter_in = Query)]
#[serde(default, deny_unknown_fields)]
pub struct ImportOptions {
    /// Check every row, and write none.
    pub dry_run: bool,
    /// Write the valid rows even if others are invalid.
    pub skip_invalid: bool,
    /// Email an invitation to each person who is imported without a password.
    pub invite: bool,
    /// The encoding of a file that is not Unicode, such as `windows-1250`.
    pub encoding: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema, sqlx::FromRow)]
pub struct Import {
    pub id: ImportId,
    /// The tenant whose users are imported. Null for an import of tenants.
    pub tenant_id: Option<TenantId>,
    pub status: ImportStatus,
    #[schema(value_type = ImportOptions)]
    pub options: Json<ImportOptions>,
    #[schema(value_type = FileSummary)]
    pub reading: Json<FileSummary>,
    /// How many rows the file has.
    pub total: i64,
    /// How many rows have been handled in the current status. It restarts at 0 with each status.
    pub done: i64,
    /// How many rows were created. While checking, and in a dry run: how many would be.
    pub created: i64,
    /// How many rows match a user or tenant that exists already. Those are not overwritten.
    pub existing: i64,
    /// How many rows have problems.
    pub invalid: i64,
    /// How many of the tenant's free seats the rows that were checked so far would take.
    #[serde(skip)]
    seats: i64,
    /// Why the import has failed, or is being retried.
    pub error: Option<String>,
    pub created_at: DateTime,
    pub finished_at: Option<DateTime>,
}

/// What is wrong with a row.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = ImportProblem)]
pub struct Problem {
    /// The line in the file, or the position in a JSON array. It counts from 1.
    pub row: i64,
    /// The column's heading in the file. Empty if the problem is with the whole row.
    pub column: String,
    /// What is wrong, in English.
    pub message: String,
    /// The typed form of `message`, which pages translate. It is not sent over the API, so it is
    /// `None` in a client.
    #[serde(skip)]
    pub problem: Option<FieldProblem>,
}

impl Onboarding {
    /// Parses the file and queues its import. The rows are users of `tenant_id` or, if that is
    /// `None`, tenants.
    pub async fn import(
        &self,
        actor: &Actor,
        tenant_id: Option<TenantId>,
        file: Upload,
        options: ImportOptions,
        idempotency: &Idempotency,
    ) -> Result<Import> {
        actor.require_for_owner(Permission::RunImports, tenant_id)?;

        let cx = &self.services.cx;
        let id = ImportId::random();

        let prepare = match tenant_id {
            Some(_) => batch::prepare::<ImportedUser>,
            None => batch::prepare::<ImportedTenant>,
        };
        let services = self.services.clone();
        let encoding = options.encoding.clone();
        let task =
            tokio::task::spawn_blocking(move || prepare(&services, id, &file, encoding.as_deref()));
        let PreparedFile { summary, row_count, mut batches } =
            task.await.map_err(Error::internal)??;

        let mut tx = cx.db.begin().await?;
        if let Some(earlier) = idempotency.claim(cx, &mut tx, actor, id.0).await? {
            return store::find(&tx, ImportId(earlier)).await;
        }
        if let Some(tenant) = tenant_id {
            // The count is not needed yet. The call locks the tenant, and fails if the tenant
            // cannot have users added.
            self.services.identity.admin.lock_and_count_free_seats(&mut tx, tenant).await?;
        }
        if store::unfinished(&tx, tenant_id).await?.len() >= MAX_UNFINISHED {
            let detail =
                format!("{MAX_UNFINISHED} imports are waiting already. Let them finish first.");
            return Err(Error::with_code(ErrorCode::ImportsWaiting, detail));
        }

        let import = store::insert(&mut tx, id, tenant_id, &options, &summary, row_count).await?;
        while let Some(batch) = batches.next().await? {
            store::save_batch(&mut tx, id, batch.start, &batch.bytes).await?;
        }
        if !options.dry_run {
            tx.record(actor, ImportStarted { tenant_id, import_id: id, rows: row_count }).await?;
        }
        tx.enqueue(&job::ProcessBatch { import: id, tenant: tenant_id }).await?;
        tx.commit().await?;
        Ok(import)
    }

    pub async fn find_import(&self, actor: &Actor, id: ImportId) -> Result<Import> {
        let import = store::find(&self.services.cx.db, id).await?;
        // Another tenant's admin must not learn that the import exists.
        actor
            .require_for_owner(Permission::ReadImports, import.tenant_id)
            .map_err(|_| Error::not_found("import"))?;
        Ok(import)
    }

    /// The latest imports of the tenant's users or, if `tenant_id` is `None`, of tenants.
    pub async fn latest_imports(
        &self,
        actor: &Actor,
        tenant_id: Option<TenantId>,
    ) -> Result<Vec<Import>> {
        actor.require_for_owner(Permission::ReadImports, tenant_id)?;
        store::latest(&self.services.cx.db, tenant_id).await
    }

    /// Lists an import's problems in the order of the file.
    pub async fn import_problems(
        &self,
        actor: &Actor,
        id: ImportId,
        paging: &Paging,
    ) -> Result<Page<Problem>> {
        self.find_import(actor, id).await?;
        store::problems(&self.services.cx.db, id, paging).await
    }

    /// Deletes the imports that finished more than [`REPORT_RETENTION`] ago.
    pub async fn sweep_imports(&self) -> Result<()> {
        self.services.cx.db.sweep("imports", "id").await
    }
}
