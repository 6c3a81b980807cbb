//! Streams the list of tenants as CSV, one page of rows at a time.

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use foundation::paging::{MAX_LIMIT, Paging};
use foundation::{Error, Result};
use futures_util::{StreamExt, stream};
use tenants::{Tenant, TenantFilter};

use crate::request::AdminRequest;

/// It starts with a byte-order mark, without which Excel does not read the file as UTF-8.
const HEADER_ROW: &str =
    "\u{feff}\"id\",\"name\",\"slug\",\"tier\",\"status\",\"state\",\"created_at\"\r\n";

pub async fn tenants(request: AdminRequest) -> Result<Response> {
    let filter: TenantFilter = request.parse_query()?;
    let tenants = request.services().tenants.clone();
    let actor = request.actor;

    // Once the response has started, an error can no longer change its status. So try the query
    // first, to report an invalid filter properly.
    tenants.list(&actor, filter.clone(), &Paging::first(1)).await?;

    // The stream's state is the next page to fetch, or `None` after the last page.
    let pages = stream::try_unfold(Some(Paging::first(MAX_LIMIT)), move |paging| {
        let tenants = tenants.clone();
        let actor = actor.clone();
        let filter = filter.clone();
        async move {
            let Some(paging) = paging else { return Ok::<_, Error>(None) };
            let page = tenants.list(&actor, filter, &paging).await?;
            let next = page.next_cursor.map(|cursor| Paging { cursor: Some(cursor), ..paging });
            Ok(Some((encode_rows(&page.items)?, next)))
        }
    });

    let headers = [
        (header::CONTENT_TYPE, "text/csv; charset=utf-8"),
        (header::CONTENT_DISPOSITION, "attachment; filename=\"tenants.csv\""),
    ];
    let body = stream::iter([Ok(HEADER_ROW.as_bytes().to_vec())]).chain(pages);
    Ok((headers, Body::from_stream(body)).into_response())
}

fn encode_rows(tenants: &[Tenant]) -> Result<Vec<u8>> {
    let mut csv = csv::WriterBuilder::new()
        .quote_style(csv::QuoteStyle::Always)
        .terminator(csv::Terminator::CRLF)
        .from_writer(Vec::new());
    for Tenant { id, name, slug, tier, status, state, created_at, .. } in tenants {
        let created = created_at.to_rfc3339_opts(chrono::SecondsFormat::Secs, true);
        let cells =
            [&id.to_string(), name, slug.as_str(), tier, status.as_str(), state.as_str(), &created];
        csv.write_record(cells.map(escape_formulas)).map_err(Error::internal)?;
    }
    csv.into_inner().map_err(|error| Error::internal(error.into_error()))
}

/// Prevents CSV injection, by putting `'` wherever a spreadsheet would see the start of a formula.
///
/// A spreadsheet that is set to split at semicolons ignores our quotes and starts a new cell after
/// each `;`, so each such part is escaped too.
fn escape_formulas(cell: &str) -> String {
    let escape = |part: &str| match part.trim_start_matches([' ', '"']).chars().next() {
        Some('=' | '+' | '-' | '@' | '＝' | '＋' | '－' | '＠') => format!("'{part}"),
        _ => part.to_owned(),
    };
    cell.split(';').map(escape).collect::<Vec<_>>().join(";")
}
