//! The `[branding]` section: the name, logo and colour of end users' pages and mail.

mod color;

use std::path::{Path, PathBuf};

use axum::body::Bytes;
use schemars::JsonSchema;
use serde::Deserialize;

pub use color::Color;

use crate::config::Checker;
use crate::{secrets, text};

const MAX_LOGO_BYTES: u64 = 512 * 1024;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Brand {
    /// Your product's name, as your customers see it on pages and in mail
    pub name: String,
    /// The colour of buttons and links, such as `#0a7d55`
    pub color: Option<Color>,
    /// The path of your logo: a PNG, JPEG or SVG file of at most 512 KiB
    logo: Option<PathBuf>,
    #[serde(skip)]
    pub(crate) image: Option<Image>,
}

#[derive(Clone, Debug)]
pub(crate) struct Image {
    pub media_type: &'static str,
    pub bytes: Bytes,
    /// It includes a hash of the file, so that browsers can cache the image until it changes.
    pub route: String,
}

impl Default for Brand {
    fn default() -> Self {
        Self { name: "Tenantry".to_owned(), color: None, logo: None, image: None }
    }
}

impl Brand {
    /// Validates the section, and loads the logo into memory.
    pub fn check(&mut self, checker: &mut Checker) {
        if let Err(problem) = text::validate_name(&self.name) {
            checker.problem("branding.name", problem.to_string());
        }
        if let Some(path) = &mut self.logo {
            checker.path(path);
            match read_logo(path) {
                Ok(image) => self.image = Some(image),
                Err(problem) => checker.problem("branding.logo", problem),
            }
        }
    }

    pub(crate) fn logo_route(&self) -> Option<&str> {
        self.image.as_ref().map(|image| image.route.as_str())
    }

    /// Whether to show Tenantry's icon. It is never shown beside another product's name.
    pub(crate) fn uses_default_icon(&self) -> bool {
        self.image.is_none() && self.name == Self::default().name
    }
}

fn read_logo(path: &Path) -> Result<Image, String> {
    let unreadable = |error| format!("cannot read {}: {error}", path.display());
    if path.metadata().map_err(unreadable)?.len() > MAX_LOGO_BYTES {
        return Err("must be at most 512 KiB".to_owned());
    }
    let bytes = std::fs::read(path).map_err(unreadable)?;
    let media_type = if bytes.starts_with(b"\x89PNG") {
        "image/png"
    } else if bytes.starts_with(b"\xff\xd8") {
        "image/jpeg"
    } else if text::decode(&bytes).is_ok_and(|text| text.contains("<svg")) {
        "image/svg+xml"
    } else {
        return Err("must be a PNG, JPEG or SVG image".to_owned());
    };
    let route = format!("/assets/logo?v={}", hex::encode(&secrets::sha256(&bytes)[..6]));
    Ok(Image { media_type, bytes: bytes.into(), route })
}
