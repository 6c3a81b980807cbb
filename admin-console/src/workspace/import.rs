//! Uploading a file of a tenant's users or, in the console, of tenants; and what came of it.

use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use foundation::paging::Page;
use foundation::{Error, Result};
use onboarding::import::{Import, ImportOptions, ImportStatus, Problem};

use crate::Console;
use crate::ui::charts::Bar;
use crate::visit::{Outcome, Visit, act, page};

pub fn routes(list: &str) -> Router<Console> {
    Router::new()
        .route(&format!("{list}/import"), page(upload))
        .route(&format!("{list}/import/{{id}}"), get(report))
}

#[derive(Template)]
#[template(path = "workspace/import.html")]
struct UploadPage<'a> {
    v: &'a Visit,
    latest: Vec<Import>,
}

#[derive(Template)]
#[template(path = "workspace/import_report.html")]
struct ReportPage<'a> {
    v: &'a Visit,
    import: &'a Import,
    problems: Page<Problem>,
}

/// The title of the import, and the label and route of the list that it adds to.
fn subject(v: &Visit) -> (&'static str, &'static str, &'static str) {
    match v.owner() {
        Some(_) => ("import-title", "users-title", "/users"),
        None => ("Import tenants", "Tenants", "/tenants"),
    }
}

fn form_route(v: &Visit) -> String {
    format!("{}/import", subject(v).2)
}

/// A tone and a key.
fn standing(import: &Import) -> (&'static str, String) {
    let tone = match import.status {
        ImportStatus::Completed if import.invalid > 0 => "warn",
        ImportStatus::Completed => "good",
        ImportStatus::Refused | ImportStatus::Failed => "bad",
        _ => "busy",
    };
    let is_checked = import.options.dry_run && import.status == ImportStatus::Completed;
    (tone, format!("import-{}", if is_checked { "checked" } else { import.status.as_str() }))
}

fn explain(v: &Visit, message: &str) -> String {
    if v.is_english() { crate::ui::labels::capitalised(message) } else { v.reason(message) }
}

async fn upload(mut v: Visit) -> Result<Response> {
    let file = v.upload.take();
    act!(v, async {
        let Some(file) = file else { return Ok(Outcome::Stay) };
        let options = ImportOptions {
            dry_run: v.posted.has("dry_run"),
            skip_invalid: v.posted.has("skip_invalid"),
            invite: v.posted.has("invite"),
            encoding: v.posted.owned("encoding"),
        };
        let once = v.once_with(&file.bytes)?;
        let import = v.console.onboarding.import(&v.actor, v.owner(), file, options, &once).await?;
        Ok(Outcome::Go(v.at(&format!("{}/{}", form_route(&v), import.id))))
    });
    let (latest, (title, label, list)) =
        (v.console.onboarding.latest_imports(&v.actor, v.owner()).await?, subject(&v));
    v.page(v.t(title), &UploadPage { v: &v, latest })?.under(label, list).show()
}

async fn report(v: Visit) -> Result<Response> {
    let (onboarding, (title, label, list)) = (&v.console.onboarding, subject(&v));
    let import =
        Some(onboarding.find_import(&v.actor, v.id()?).await?).filter(|i| i.tenant_id == v.owner());
    let import = import.ok_or_else(|| Error::not_found("import"))?;
    let problems = onboarding.import_problems(&v.actor, import.id, &v.paging()?).await?;
    let page = v.page(v.t(title), &ReportPage { v: &v, import: &import, problems })?;
    page.under(label, list).live(import.finished_at.is_none()).show()
}
