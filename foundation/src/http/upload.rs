//! Reads an uploaded file into memory, from a request's body or from a multipart form.

use axum::body::Bytes;
use axum::extract::Request;
use axum::http::header;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::extract::{malformed, read_up_to};
use crate::validation::Limit;
use crate::{Error, FieldProblem, Result};

pub const MAX_UPLOAD_BYTES: usize = 64 * 1024 * 1024;
const TIMEOUT_SECONDS: u64 = 600;
/// The limit for each field of a multipart form other than the file.
const MAX_FIELD_BYTES: usize = 1024;

/// Files are held in memory, so only a few uploads are accepted at once. The others wait.
static UPLOAD_SLOTS: Semaphore = Semaphore::const_new(4);

pub struct Upload {
    pub bytes: Bytes,
    /// Dropping the upload frees its slot.
    _slot: SemaphorePermit<'static>,
}

impl Upload {
    /// Reads a request whose whole body is the file.
    pub async fn read(request: Request) -> Result<Self> {
        let slot = UPLOAD_SLOTS.acquire().await.map_err(Error::internal)?;
        let bytes = read_up_to(request, MAX_UPLOAD_BYTES, TIMEOUT_SECONDS).await?;
        Ok(Self { bytes, _slot: slot })
    }

    /// Reads a multipart form. Returns its field `file`, and its other fields URL-encoded.
    pub(crate) async fn read_form(request: Request) -> Result<(Self, String)> {
        let content_type =
            request.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let boundary =
            multer::parse_boundary(content_type.unwrap_or_default()).map_err(unreadable_form)?;
        let mut upload = Self::read(request).await?;
        let body = std::mem::take(&mut upload.bytes);
        let chunks = futures_util::stream::iter([Ok::<_, Error>(body)]);

        let mut parts = multer::Multipart::new(chunks, boundary);
        let mut fields = Vec::new();
        while let Some(part) = parts.next_field().await.map_err(unreadable_form)? {
            let name = part.name().unwrap_or_default().to_owned();
            let bytes = part.bytes().await.map_err(unreadable_form)?;
            if name == "file" {
                upload.bytes = bytes;
            } else if bytes.len() > MAX_FIELD_BYTES {
                let problem = FieldProblem::OverLimit(Limit::Bytes(MAX_FIELD_BYTES));
                return Err(Error::invalid(name, problem));
            } else {
                fields.push((name, String::from_utf8_lossy(&bytes).into_owned()));
            }
        }
        Ok((upload, serde_urlencoded::to_string(fields).map_err(Error::internal)?))
    }
}

fn unreadable_form(error: multer::Error) -> Error {
    malformed(format!("The form cannot be read: {error}."))
}
