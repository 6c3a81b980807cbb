//! The checks of `tenantry doctor` for resources: whether each can be reached, and whether its data
//! is at risk. They provision nothing. `tenantry rehearse` is the command for that.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use foundation::diagnosis::Diagnosis;
use tokio::time::timeout;

use crate::definition::ResourceDefinition;
use crate::{DriverKind, Provisioning, ResourceConfig};

const CHECK_TIMEOUT: Duration = Duration::from_secs(10);

impl Provisioning {
    /// Checks every configured resource.
    pub async fn diagnose(&self) -> Vec<Diagnosis> {
        let mut diagnoses = Vec::new();
        for definition in self.definitions.iter() {
            diagnoses.push(diagnose_reachability(definition).await);
            // If this fails, the check above has already reported the resource as unreachable.
            if let Ok(Ok(risks)) = timeout(CHECK_TIMEOUT, self.diagnose_risks(definition)).await {
                diagnoses.extend(risks);
            }
        }

        for (name, problem) in self.review_retained().await.unwrap_or_default() {
            let advice = "`tenantry resource list --role retained` lists them";
            diagnoses.push(Diagnosis::failed(format!("resource {name}"), problem, advice));
        }
        diagnoses
    }

    /// Finds what puts a database's data at risk: a changed address, or a pool table that has no
    /// `tenant_id`.
    async fn diagnose_risks(&self, definition: &ResourceDefinition) -> Result<Vec<Diagnosis>> {
        let subject = format!("resource {}", definition.name);
        if let Some(cause) = self.first_address_mismatch(definition).await? {
            let advice = "`tenantry reconcile` lists each instance that this concerns";
            return Ok(vec![Diagnosis::failed(subject, cause, advice)]);
        }

        let advice = "every pooled tenant can read that table, and offboarding cannot clear it";
        let problems = self.describe_unprotected_tables(definition).await?;
        Ok(problems.iter().map(|problem| Diagnosis::failed(&subject, problem, advice)).collect())
    }
}

async fn diagnose_reachability(definition: &ResourceDefinition) -> Diagnosis {
    let subject = format!("resource {}", definition.name);
    let driver = definition.config.driver;
    let advice = match driver {
        DriverKind::Sqlite => "check its migrations, and that its folder can be written",
        DriverKind::Postgres => "check its migrations, its url, and that the server runs",
        DriverKind::Command => "install the program, or fix its command",
        DriverKind::Webhook => "start its service, or fix its url",
    };

    let Ok(result) = timeout(CHECK_TIMEOUT, probe(definition)).await else {
        return Diagnosis::failed(subject, "it does not answer", advice);
    };
    match result {
        Ok(version) => Diagnosis::ok(subject, format!("{driver}, at version {version}")),
        Err(error) => Diagnosis::failed(subject, format!("{error:#}"), advice),
    }
}

/// Checks that the driver can reach what it needs, and returns the resource's configured version.
async fn probe(definition: &ResourceDefinition) -> Result<String> {
    let config = &definition.config;
    let version = definition.driver.version().await?;
    match config.driver {
        DriverKind::Sqlite => require_writable(&config.folder)?,
        DriverKind::Postgres => {
            let database = definition.database.as_ref().context("it is not a database")?;
            database.inventory().await?;
        }
        DriverKind::Command => require_program(config)?,
        DriverKind::Webhook => require_listener(config).await?,
    }
    Ok(version)
}

/// Writes and deletes a file in `folder` or, if that does not exist yet, in its nearest ancestor.
fn require_writable(folder: &Path) -> Result<()> {
    let existing = folder.ancestors().find(|ancestor| ancestor.exists()).unwrap_or(folder);
    let test_file = existing.join(format!(".{}", uuid::Uuid::new_v4()));
    let context = || format!("cannot write in {}", folder.display());
    std::fs::write(&test_file, "").with_context(context)?;
    std::fs::remove_file(&test_file).with_context(context)
}

/// Looks for the resource's program in the same places as running it would.
fn require_program(config: &ResourceConfig) -> Result<()> {
    let program = config.command.first().map_or("", String::as_str);
    let path = config.env.get("PATH").map(|path| path.expose().into()).or(std::env::var_os("PATH"));
    let folders: Vec<PathBuf> = if program.contains('/') {
        vec![config.working_folder.clone()]
    } else {
        std::env::split_paths(&path.unwrap_or_default()).collect()
    };

    let has_executable = |folder: &PathBuf| {
        let metadata = folder.join(program).metadata();
        metadata.is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    ensure!(folders.iter().any(has_executable), "{program} is missing or not executable");
    Ok(())
}

/// Opens a TCP connection to the webhook's host, without sending a request.
async fn require_listener(config: &ResourceConfig) -> Result<()> {
    let url = url::Url::parse(config.url.as_ref().map_or("", |url| url.expose()))?;
    let host = url.host_str().unwrap_or_default();
    let port = url.port_or_known_default().unwrap_or_default();
    let address = format!("{host}:{port}");
    tokio::net::TcpStream::connect(&address)
        .await
        .with_context(|| format!("cannot connect to {address}"))?;
    Ok(())
}
