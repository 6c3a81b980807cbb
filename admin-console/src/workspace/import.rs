//! The upload form and the report of an import: of a tenant's users or, in the console, of tenants.

use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use foundation::http::Upload;
use foundation::i18n::Message;
use foundation::paging::Page;
use foundation::{Error, Result};
use onboarding::import::{Import, ImportOptions, ImportStatus, Problem};

use crate::Console;
use crate::request::{AdminRequest, Outcome, get_and_post};
use crate::ui::charts::Bar;
use crate::ui::format::capitalise;
use crate::ui::{Badge, English, Layout, Tone};

/// `list_route` is the route of the list that the import adds to.
pub fn routes(list_route: &str) -> Router<Console> {
    Router::new()
        .route(&format!("{list_route}/import"), get_and_post(show_form))
        .route(&format!("{list_route}/import/{{id}}"), get(show_report))
}

#[derive(Template)]
#[template(path = "workspace/import.html")]
struct UploadPage<'a> {
    request: &'a AdminRequest,
    latest: Vec<Import>,
}

#[derive(Template)]
#[template(path = "workspace/import_report.html")]
struct ReportPage<'a> {
    request: &'a AdminRequest,
    import: &'a Import,
    problems: Page<Problem>,
}

impl ReportPage<'_> {
    /// In English this is the API's text, which has more detail than the catalogue's.
    fn describe(&self, row: &Problem) -> String {
        match &row.problem {
            Some(problem) if !self.request.is_english() => self.request.t(problem),
            _ => capitalise(&row.message),
        }
    }
}

/// The relative path of the upload form.
fn form_path(request: &AdminRequest) -> &'static str {
    if request.tenant.is_some() { "/users/import" } else { "/tenants/import" }
}

fn status_badge(request: &AdminRequest, import: &Import) -> Badge {
    let (tone, label) = match import.status {
        ImportStatus::Checking => (Tone::Busy, Message::ImportChecking),
        ImportStatus::Writing => (Tone::Busy, Message::ImportWriting),
        ImportStatus::Onboarding => (Tone::Busy, Message::ImportOnboarding),
        ImportStatus::Refused => (Tone::Bad, Message::ImportRefused),
        ImportStatus::Failed => (Tone::Bad, Message::ImportFailed),
        ImportStatus::Completed => {
            let tone = if import.invalid > 0 { Tone::Warning } else { Tone::Good };
            if import.options.dry_run {
                (tone, Message::ImportChecked)
            } else {
                (tone, Message::ImportCompleted)
            }
        }
    };
    Badge::new(tone, request.t(label))
}

fn layout<'a>(request: &'a AdminRequest, body: &impl Template) -> Result<Layout<'a>> {
    if request.tenant.is_some() {
        let layout = request.layout(request.t(Message::ImportTitle), body)?;
        Ok(layout.with_parent(Message::UsersTitle, "/users"))
    } else {
        Ok(request.layout("Import tenants", body)?.with_parent(English("Tenants"), "/tenants"))
    }
}

async fn show_form(mut request: AdminRequest) -> Result<Response> {
    if let Some(file) = request.upload.take() {
        let result = start_import(&request, file).await;
        if let Some(redirect) = request.finish_action(result)? {
            return Ok(redirect);
        }
    }

    let onboarding = &request.console.onboarding;
    let latest = onboarding.latest_imports(&request.actor, request.tenant_id()).await?;
    layout(&request, &UploadPage { request: &request, latest })?.into_response()
}

async fn start_import(request: &AdminRequest, file: Upload) -> Result<Outcome> {
    let options = ImportOptions {
        dry_run: request.form.has("dry_run"),
        skip_invalid: request.form.has("skip_invalid"),
        invite: request.form.has("invite"),
        encoding: request.form.trimmed("encoding"),
    };
    let idempotency = request.idempotency_with_file(&file.bytes)?;
    let onboarding = &request.console.onboarding;
    let import =
        onboarding.import(&request.actor, request.tenant_id(), file, options, &idempotency).await?;

    let report_path = format!("{}/{}", form_path(request), import.id);
    Ok(Outcome::Redirect(request.route_to(&report_path)))
}

async fn show_report(request: AdminRequest) -> Result<Response> {
    let onboarding = &request.console.onboarding;
    let import = onboarding.find_import(&request.actor, request.path_id()?).await?;
    if import.tenant_id != request.tenant_id() {
        return Err(Error::not_found("import"));
    }
    let problems =
        onboarding.import_problems(&request.actor, import.id, &request.paging()?).await?;

    let body = ReportPage { request: &request, import: &import, problems };
    layout(&request, &body)?.live(import.finished_at.is_none()).into_response()
}
