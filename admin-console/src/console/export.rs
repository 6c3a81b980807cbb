//! The list of tenants as CSV, streamed a page at a time.

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use foundation::paging::{MAX_LIMIT, Paging};
use foundation::{Error, Result};
use futures_util::{StreamExt, stream};
use tenants::{Tenant, TenantFilter};

use crate::visit::Visit;

/// Without the byte-order mark, Excel does not read UTF-8.
const HEAD: &str =
    "\u{feff}\"id\",\"name\",\"slug\",\"tier\",\"status\",\"state\",\"created_at\"\r\n";

pub async fn tenants(v: Visit) -> Result<Response> {
    let (filter, tenants): (TenantFilter, _) = (v.filter()?, v.services().tenants.clone());
    // A refusal must come before the headers.
    tenants.list(&v.actor, filter.clone(), &Paging::first(1)).await?;
    let pages = stream::try_unfold(Some(Paging::first(MAX_LIMIT)), move |paging| {
        let (tenants, actor, filter) = (tenants.clone(), v.actor.clone(), filter.clone());
        async move {
            let Some(paging) = paging else { return Ok::<_, Error>(None) };
            let page = tenants.list(&actor, filter, &paging).await?;
            let next = page.next_cursor.map(|cursor| Paging { cursor: Some(cursor), ..paging });
            Ok(Some((rows(&page.items)?, next)))
        }
    });
    let headers = [
        (header::CONTENT_TYPE, "text/csv; charset=utf-8"),
        (header::CONTENT_DISPOSITION, "attachment; filename=\"tenants.csv\""),
    ];
    let body = stream::iter([Ok(HEAD.as_bytes().to_vec())]).chain(pages);
    Ok((headers, Body::from_stream(body)).into_response())
}

fn rows(tenants: &[Tenant]) -> Result<Vec<u8>> {
    let mut csv = csv::WriterBuilder::new()
        .quote_style(csv::QuoteStyle::Always)
        .terminator(csv::Terminator::CRLF)
        .from_writer(Vec::new());
    for Tenant { id, name, slug, tier, status, state, created_at, .. } in tenants {
        let created = created_at.to_rfc3339_opts(chrono::SecondsFormat::Secs, true);
        let cells =
            [&id.to_string(), name, slug.as_str(), tier, status.as_str(), state.as_str(), &created];
        csv.write_record(cells.map(defused)).map_err(Error::internal)?;
    }
    csv.into_inner().map_err(|error| Error::internal(error.into_error()))
}

/// Puts `'` where a spreadsheet would see a formula start. One set to semicolons ignores our quotes
/// and starts a cell after each `;`.
fn defused(cell: &str) -> String {
    let defuse = |part: &str| match part.trim_start_matches([' ', '"']).chars().next() {
        Some('=' | '+' | '-' | '@' | '＝' | '＋' | '－' | '＠') => format!("'{part}"),
        _ => part.to_owned(),
    };
    cell.split(';').map(defuse).collect::<Vec<_>>().join(";")
}
