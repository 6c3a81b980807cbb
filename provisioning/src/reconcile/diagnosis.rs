//! Checks that each provisioner can be reached. Nothing is provisioned: that is a rehearsal's job.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use foundation::diagnosis::Diagnosis;

use crate::{Definition, DriverKind, Provisioning, ResourceConfig};

const ANSWER_WITHIN: Duration = Duration::from_secs(10);

impl Provisioning {
    pub async fn diagnose(&self) -> Vec<Diagnosis> {
        let mut found = Vec::new();
        for definition in self.definitions.iter() {
            let (subject, driver) =
                (format!("resource {}", definition.name), definition.config.driver);
            let advice = match driver {
                DriverKind::Sqlite => "check its migrations, and that its folder can be written",
                DriverKind::Postgres => "check its migrations, its url, and that the server runs",
                DriverKind::Command => "install the program, or mend its command",
                DriverKind::Webhook => "start its service, or mend its url",
            };
            found.push(match tokio::time::timeout(ANSWER_WITHIN, probe(definition)).await {
                Ok(Ok(version)) => {
                    Diagnosis::good(subject, format!("{driver}, at version {version}"))
                }
                Ok(Err(error)) => Diagnosis::bad(subject, format!("{error:#}"), advice),
                Err(_) => Diagnosis::bad(subject, "it does not answer", advice),
            });
            if let Ok(problems) =
                tokio::time::timeout(ANSWER_WITHIN, self.problems(definition)).await
            {
                found.extend(problems.unwrap_or_default());
            }
        }
        for (name, problem) in self.review_retained().await.unwrap_or_default() {
            let advice = "`tenantry resource list --role retained` lists them";
            found.push(Diagnosis::bad(format!("resource {name}"), problem, advice));
        }
        found
    }

    /// What endangers the data of a database resource. If it cannot be reached, its probe says so.
    async fn problems(&self, definition: &Definition) -> Result<Vec<Diagnosis>> {
        let subject = format!("resource {}", definition.name);
        if let Some(cause) = self.first_readdressed(definition).await? {
            let advice = "`tenantry reconcile` lists each instance that this concerns";
            return Ok(vec![Diagnosis::bad(subject, cause, advice)]);
        }
        let advice = "every pooled tenant can read that table, and offboarding cannot clear it";
        let unprotected = self.unprotected_tables(definition).await?;
        Ok(unprotected.iter().map(|problem| Diagnosis::bad(&subject, problem, advice)).collect())
    }
}

async fn probe(Definition { config, driver, database, .. }: &Definition) -> Result<String> {
    let version = driver.version().await?;
    match config.driver {
        DriverKind::Sqlite => {
            let nearest = config.folder.ancestors().find(|folder| folder.exists());
            let trial =
                nearest.unwrap_or(&config.folder).join(format!(".{}", uuid::Uuid::new_v4()));
            let written = std::fs::write(&trial, "").and_then(|()| std::fs::remove_file(&trial));
            written.with_context(|| format!("cannot write in {}", config.folder.display()))?;
        }
        DriverKind::Postgres => {
            let database = database.as_ref().context("it is not a database")?;
            database.inventory().await?;
        }
        DriverKind::Command => find_program(config)?,
        DriverKind::Webhook => {
            let url = url::Url::parse(config.url.as_ref().map_or("", |url| url.expose()))?;
            let (host, port) = (url.host_str().unwrap_or_default(), url.port_or_known_default());
            let address = format!("{host}:{}", port.unwrap_or_default());
            let connected = tokio::net::TcpStream::connect(&address).await;
            connected.with_context(|| format!("cannot connect to {address}"))?;
        }
    }
    Ok(version)
}

fn find_program(config: &ResourceConfig) -> Result<()> {
    let program = config.command.first().map_or("", String::as_str);
    let path = config.env.get("PATH").map(|path| path.expose().into()).or(std::env::var_os("PATH"));
    let folders: Vec<PathBuf> = match program.contains('/') {
        true => vec![config.working_folder.clone()],
        false => std::env::split_paths(&path.unwrap_or_default()).collect(),
    };
    let runs = |folder: &PathBuf| {
        let found = folder.join(program).metadata();
        found.is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    ensure!(folders.iter().any(runs), "{program} is missing or not executable");
    Ok(())
}
