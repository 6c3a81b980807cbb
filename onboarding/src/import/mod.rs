//! Importing tenants and users from a file.
//!
//! The request reads the file and stores its rows, sealed, in batches. Jobs then check each batch
//! against the database and, if all is well, write each. A batch and the import's place in the file
//! commit together, so a crash repeats nothing.

pub mod api;
mod batch;
mod file;
mod run;
mod store;
mod tenant_rows;
mod user_rows;

use chrono::TimeDelta;
use foundation::db::Json;
use foundation::http::Upload;
use foundation::idempotency::Idempotency;
use foundation::paging::{Page, Paging};
use foundation::{Actor, DateTime, Error, Result, TenantId, id_type, text_enum};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

pub use file::Reading;
pub(crate) use run::step;

use crate::Onboarding;

const MAX_UNFINISHED: i64 = 5;
const KEPT: TimeDelta = TimeDelta::days(30);

id_type!(ImportId);

text_enum! {
    /// `refused` means that rows are wrong and nothing was written. After `failed`, the rows that
    /// were written stay.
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
    /// Write the good rows even if others are wrong.
    pub skip_invalid: bool,
    /// Mail an invitation to those who bring no password.
    pub invite: bool,
    /// The encoding of a file that is not Unicode, such as `windows-1250`.
    pub encoding: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema, sqlx::FromRow)]
pub struct Import {
    pub id: ImportId,
    /// Whose users it brings. Null if it brings tenants.
    pub tenant_id: Option<TenantId>,
    pub status: ImportStatus,
    #[schema(value_type = ImportOptions)]
    pub options: Json<ImportOptions>,
    #[schema(value_type = Reading)]
    pub reading: Json<Reading>,
    /// How many rows the file has.
    pub total: i64,
    /// How many of them the present status has got through.
    pub done: i64,
    /// The rows that were written or, until then, would be.
    pub created: i64,
    /// The rows that were there already, and are left as they are.
    pub existing: i64,
    /// The rows that have problems.
    pub invalid: i64,
    /// The seats that the rows checked so far would take.
    #[serde(skip)]
    seats: i64,
    /// Why it has failed, or is waiting.
    pub error: Option<String>,
    pub created_at: DateTime,
    pub finished_at: Option<DateTime>,
}

/// What is wrong with a row.
#[derive(Clone, Serialize, Deserialize, ToSchema, sqlx::FromRow)]
#[schema(as = ImportProblem)]
pub struct Problem {
    /// The line of the file or, in a JSON array, the item, from 1.
    #[sqlx(rename = "line")]
    pub row: i64,
    /// As the file names it. Empty if the whole row is at fault.
    #[sqlx(rename = "heading")]
    pub column: String,
    pub message: String,
}

impl Onboarding {
    /// Reads the file, and queues its import: of this tenant's users, or else of tenants.
    pub async fn import(
        &self,
        actor: &Actor,
        tenant_id: Option<TenantId>,
        file: Upload,
        options: ImportOptions,
        idempotency: &Idempotency,
    ) -> Result<Import> {
        actor.require_admin_over(tenant_id)?;
        actor.require_writer()?;
        let (cx, id) = (&self.services.cx, ImportId::random());
        let (services, encoding) = (self.services.clone(), options.encoding.clone());
        let packing = tokio::task::spawn_blocking(move || match tenant_id {
            Some(_) => {
                batch::pack::<identity::ImportedUser>(&services, id, &file, encoding.as_deref())
            }
            None => batch::pack::<tenant_rows::ImportedTenant>(
                &services,
                id,
                &file,
                encoding.as_deref(),
            ),
        });
        let batch::Packed { reading, total, mut batches } =
            packing.await.map_err(Error::internal)??;

        let mut tx = cx.db.begin().await?;
        if let Some(earlier) = idempotency.claim(cx, &mut tx, actor, id.0).await? {
            return store::find(&tx, ImportId(earlier)).await;
        }
        if let Some(tenant) = tenant_id {
            self.services.identity.free_seats(&mut tx, tenant).await?;
        }
        if store::unfinished(&tx, tenant_id).await?.len() as i64 >= MAX_UNFINISHED {
            let detail =
                format!("{MAX_UNFINISHED} imports are waiting already. Let them finish first.");
            return Err(Error::conflict("imports_waiting", detail));
        }
        let import = store::insert(&mut tx, id, tenant_id, &options, &reading, total).await?;
        while let Some((start, sealed)) = batches.next().await? {
            store::save_batch(&mut tx, id, start, &sealed).await?;
        }
        if !options.dry_run {
            tx.record(actor, ImportStarted { tenant_id, import_id: id, rows: total }).await?;
        }
        tx.enqueue(&run::Step { import: id, tenant: tenant_id }).await?;
        tx.commit().await.map(|()| import)
    }

    pub async fn find_import(&self, actor: &Actor, id: ImportId) -> Result<Import> {
        let import = store::find(&self.services.cx.db, id).await?;
        actor.require_admin_over(import.tenant_id).map_err(|_| Error::not_found("import"))?;
        Ok(import)
    }

    /// The latest of a tenant's users, or else of tenants.
    pub async fn latest_imports(&self, actor: &Actor, of: Option<TenantId>) -> Result<Vec<Import>> {
        actor.require_admin_over(of)?;
        store::latest(&self.services.cx.db, of).await
    }

    /// In the order of the file.
    pub async fn import_problems(
        &self,
        actor: &Actor,
        id: ImportId,
        paging: &Paging,
    ) -> Result<Page<Problem>> {
        self.find_import(actor, id).await?;
        store::problems(&self.services.cx.db, id, paging).await
    }

    pub async fn sweep_imports(&self) -> Result<()> {
        self.services.cx.db.sweep("imports", "id").await
    }
}
