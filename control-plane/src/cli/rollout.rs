//! `tenantry rollout`: starts, shows, pauses and resumes the update of a resource's instances.

use anyhow::{Context, Result, bail};
use provisioning::rollouts::{NewRollout, Rollout, RolloutId, RolloutStatus};

use super::client::Client;
use super::output;
use super::progress::Poller;
use super::tenant_output::WaitOptions;

/// How many rollouts `rollout status` lists when it is given none.
const LATEST_ROLLOUTS: u32 = 20;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Update every instance of a resource to the current version, in batches called waves
    Start(StartArgs),
    /// Show a rollout, or the latest ones
    Status {
        /// The rollout's id, or a resource's name for the latest rollout of that resource
        rollout: Option<String>,
        #[command(flatten)]
        options: WaitOptions,
    },
    /// Let the running wave finish, and start no further wave
    Pause(TargetArgs),
    /// Continue a paused or failed rollout
    Resume(TargetArgs),
}

#[derive(clap::Args)]
pub struct StartArgs {
    /// The resource's name
    resource: String,
    /// For a resource with the command or webhook driver: the label of the new version
    #[arg(long)]
    version: Option<String>,
    /// How many instances are in the first wave. If any of them fails, the rollout stops
    /// [default: 1]
    #[arg(long, value_name = "N")]
    canary: Option<u32>,
    /// How many instances are in each later wave [default: 5]
    #[arg(long, value_name = "N")]
    concurrency: Option<u32>,
    /// Stop when more than this many instances have failed [default: 0]
    #[arg(long, value_name = "N")]
    max_failures: Option<u32>,
    #[command(flatten)]
    options: WaitOptions,
}

#[derive(clap::Args)]
pub struct TargetArgs {
    /// The rollout's id, or a resource's name for the latest rollout of that resource
    rollout: String,
    #[command(flatten)]
    options: WaitOptions,
}

pub async fn run(command: Command) -> Result<()> {
    let client = &mut Client::connect().await?;
    match command {
        Command::Start(args) => start(client, args).await,
        Command::Status { rollout: None, options } => {
            let page = client.list::<Rollout>("/rollouts", &(), Some(LATEST_ROLLOUTS)).await?;
            options.format.print(&page, |page| rollouts_table(&page.items))
        }
        Command::Status { rollout: Some(id_or_resource), options } => {
            let id = resolve_rollout(client, &id_or_resource).await?;
            let rollout = client.get(&format!("/rollouts/{id}")).await?;
            wait_and_print(client, rollout, options).await
        }
        Command::Pause(args) => pause_or_resume(client, args, "pause").await,
        Command::Resume(args) => pause_or_resume(client, args, "resume").await,
    }
}

async fn start(client: &mut Client, args: StartArgs) -> Result<()> {
    let StartArgs { resource, version, canary, concurrency, max_failures, options } = args;
    let new_rollout = NewRollout { resource, version, canary, concurrency, max_failures };
    let rollout = client.post_json("/rollouts", &new_rollout).await?;
    wait_and_print(client, rollout, options).await
}

async fn pause_or_resume(client: &mut Client, args: TargetArgs, action: &str) -> Result<()> {
    let id = resolve_rollout(client, &args.rollout).await?;
    let rollout = client.post(&format!("/rollouts/{id}/{action}")).await?;
    wait_and_print(client, rollout, args.options).await
}

/// Turns a command line argument, which may be a rollout's id or a resource's name, into an id.
async fn resolve_rollout(client: &mut Client, id_or_resource: &str) -> Result<RolloutId> {
    if let Ok(id) = id_or_resource.parse() {
        return Ok(id);
    }
    let newest_first = client.list::<Rollout>("/rollouts", &(), None).await?.items;
    let latest = newest_first
        .iter()
        .find(|rollout| rollout.resource == id_or_resource)
        .with_context(|| format!("{id_or_resource} has had no rollout"))?;
    Ok(latest.id)
}

async fn wait_and_print(
    client: &mut Client,
    mut rollout: Rollout,
    options: WaitOptions,
) -> Result<()> {
    let route = format!("/rollouts/{}", rollout.id);
    let mut poller = Poller::new();
    while options.wait && rollout.status == RolloutStatus::Running {
        rollout = poller.poll(client, &route).await?;
        let Rollout { wave, updated, total, failed, .. } = rollout;
        poller.print_once(format!("{updated} of {total} updated, {failed} failed"));
        // While a rollout is running, its `error` says why it is making no progress.
        if rollout.status == RolloutStatus::Running
            && let Some(reason) = &rollout.error
        {
            poller.print_once(reason.clone());
        }
        poller.set_status(format!("wave {wave}"));
    }
    drop(poller);

    options.format.print(&rollout, |rollout| rollouts_table(std::slice::from_ref(rollout)))?;
    if let Some(error) = &rollout.error {
        if options.wait && rollout.status == RolloutStatus::Failed {
            bail!("{error}\nFix that and run `tenantry rollout resume {}`.", rollout.id);
        }
        eprintln!("{}", output::printable(error));
    }
    Ok(())
}

fn rollouts_table(rollouts: &[Rollout]) -> String {
    let header = ["ID", "RESOURCE", "VERSION", "STATUS", "WAVE", "UPDATED", "FAILED"];
    let rows = rollouts.iter().map(|rollout| {
        [
            rollout.id.to_string(),
            rollout.resource.to_string(),
            rollout.version.to_string(),
            rollout.status.to_string(),
            rollout.wave.to_string(),
            format!("{}/{}", rollout.updated, rollout.total),
            rollout.failed.to_string(),
        ]
    });
    output::table_with_header(header, rows)
}
