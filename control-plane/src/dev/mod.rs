//! `tenantry dev`: a complete local installation, with a start page, an inbox and a demo app.

mod demo;
mod inbox;
pub mod sample_data;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, bail};
use askama::Template;
use axum::Router;
use axum::extract::{Request, State};
use axum::http::header;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use axum::routing::get;
use foundation::Email;
use foundation::pages::{Browser, View};
use identity::baseline::ApiCredentials;

use crate::app::{App, Hooks};
use crate::config::{Config, ConfigError};
use crate::private_files;
use crate::server::node::{self, Node};
use crate::setup::bootstrap::{self, Report};
use crate::setup::starter;

const CREDENTIALS_FILE: &str = "api-client.env";

/// A bootstrapped installation whose node is ready to run.
pub struct DevInstallation {
    pub node: Node,
    pub report: Report,
    /// A shell script that exports the variables which point the CLI at this installation.
    pub credentials_file: PathBuf,
}

/// Creates or updates the installation in `data_dir`. Without a `config_file`, it uses the starter
/// config, which it writes into that folder.
pub async fn prepare(
    data_dir: &Path,
    config_file: Option<PathBuf>,
    listen: SocketAddr,
    admin_email: Email,
    environment: Vec<(String, String)>,
) -> Result<DevInstallation> {
    if !listen.ip().is_loopback() {
        let reason = "dev listens on loopback only, because its inbox is open to anyone";
        bail!(ConfigError(format!("--listen {listen}: {reason}")));
    }
    // The listener comes first, because with port 0 the URL is known only after binding.
    let listener = node::listen(listen).await?;
    let address = listener.local_addr()?;
    let url = format!("http://{address}");

    private_files::create_folder(data_dir)?;
    let config_file = match config_file {
        Some(path) => path,
        None => ensure_starter_config(data_dir, address)?,
    };
    let environment = with_dev_settings(environment, data_dir, &url)?;
    let config = Arc::new(Config::load(&config_file, &environment)?);

    // Only a hash of the API secret is stored. If the file that holds the secret is missing or
    // names another URL, the file can only be written again with a new secret.
    let credentials_file = data_dir.join(CREDENTIALS_FILE);
    let saved_credentials = std::fs::read_to_string(&credentials_file).unwrap_or_default();
    let options = bootstrap::Options {
        admin_email: Some(admin_email),
        dry_run: false,
        new_api_secret: !saved_credentials.contains(&format!("TENANTRY_URL='{url}'")),
        dev: true,
    };
    let hooks = Hooks::default();
    let report = bootstrap::run(&config, &options, &hooks).await?;
    if let Some(client) = &report.api_client {
        save_credentials(&credentials_file, &url, client)?;
    }
    if let Some(error) = &report.error {
        bail!("{error}");
    }

    let app = App::open(config, &hooks).await?;
    let dev_pages = Some(pages(&app, url)?);
    let node = Node { app, listener, only: None, dev_pages };
    Ok(DevInstallation { node, report, credentials_file })
}

/// Writes the starter config into `data_dir` unless it is there, and returns its path.
fn ensure_starter_config(data_dir: &Path, address: SocketAddr) -> Result<PathBuf> {
    let path = data_dir.join("tenantry.toml");
    if path.exists() {
        return Ok(path);
    }
    if data_dir.join("master.key").exists() && !data_dir.join(CREDENTIALS_FILE).exists() {
        bail!("{} belongs to a real installation; choose another --data-dir", data_dir.display());
    }

    starter::write(&path)?;
    // With the real folder and address in the file, other commands can use it as their `--config`.
    let text = std::fs::read_to_string(&path)?
        .replace(r#"data_dir = "data""#, r#"data_dir = ".""#)
        .replace("127.0.0.1:8080", &address.to_string());
    std::fs::write(&path, text)?;
    Ok(path)
}

/// Adds the config overrides that `dev` needs. Of two entries for one key, the later one wins.
fn with_dev_settings(
    environment: Vec<(String, String)>,
    data_dir: &Path,
    url: &str,
) -> Result<Vec<(String, String)>> {
    // This comes before the user's variables, so that they can still require a second factor.
    let mut variables = vec![("TENANTRY_SYSTEM_ADMINS__MFA".to_owned(), "optional".to_owned())];
    variables.extend(environment);

    let forced = [
        ("TENANTRY_SERVER__PUBLIC_URL", url.to_owned()),
        ("TENANTRY_SERVER__DATA_DIR", std::path::absolute(data_dir)?.display().to_string()),
        ("TENANTRY_CLIENTS__DEMO__REDIRECT_URIS", format!(r#"["{url}/demo/callback"]"#)),
        ("TENANTRY_CLIENTS__DEMO__HOME_URL", format!("{url}/demo/login?tenant={{tenant}}")),
    ];
    variables.extend(forced.map(|(name, value)| (name.to_owned(), value)));
    Ok(variables)
}

fn save_credentials(path: &Path, url: &str, client: &ApiCredentials) -> Result<()> {
    let exports = format!(
        "export TENANTRY_URL='{url}'\n\
         export TENANTRY_CLIENT_ID={}\n\
         export TENANTRY_CLIENT_SECRET={}\n",
        client.client_id, client.client_secret
    );
    std::fs::remove_file(path).ok();
    private_files::create(path, &exports)?;
    Ok(())
}

fn pages(app: &App, url: String) -> Result<Router> {
    let mail_folder = app.config.mail.folder(&app.config.server.data_dir);
    let pages = Router::new()
        .route("/", get(start_page))
        .merge(inbox::routes(mail_folder))
        .merge(demo::routes(&url)?)
        .layer(from_fn_with_state(url, redirect_other_hosts));
    Ok(pages)
}

/// Guards against DNS rebinding: a website that points its own name at 127.0.0.1 must not be able
/// to read the inbox. A request with any other `Host` is redirected to the public URL.
async fn redirect_other_hosts(
    State(url): State<String>,
    browser: Browser,
    request: Request,
    next: Next,
) -> Response {
    let host = request.headers().get(header::HOST).and_then(|host| host.to_str().ok());
    let own_host = url.trim_start_matches("http://");
    let without_default_port = own_host.strip_suffix(":80").unwrap_or(own_host);
    if host == Some(own_host) || host == Some(without_default_port) {
        return next.run(request).await;
    }
    browser.redirect(request.uri().path_and_query().map_or("/", |route| route.as_str()))
}

#[derive(Template)]
#[template(path = "start.html")]
struct StartPage;

async fn start_page(browser: Browser) -> foundation::Result<Response> {
    View::bare("Start", &StartPage)?.show(&browser)
}
