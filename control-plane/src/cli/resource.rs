//! `tenantry resource ...`

use anyhow::{Result, bail};
use provisioning::{Resource, ResourceFilter, ResourceId, ResourceLog, ResourceStatus, Role};
use tenants::Placement;

use super::client::{Client, NotFound};
use super::confirm::{self, Confirmation};
use super::output::{self, Format, or_dash};
use super::progress::Watch;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the registry; --json includes each resource's outputs
    List(ListArgs),
    /// Print the end of what a resource's script last printed
    Log {
        /// The resource's id
        id: ResourceId,
    },
    /// Destroy a retained resource and its data now, and wait until it is gone
    Purge(RetainedArgs),
    /// Put a retained resource back into use; the copy that it replaces is kept until it is purged
    Revive(RetainedArgs),
}

#[derive(clap::Args)]
pub struct ListArgs {
    /// Only those of the tenant with this id or slug
    #[arg(long)]
    tenant: Option<String>,
    /// Only instances of this resource
    #[arg(long)]
    name: Option<String>,
    /// pool, bridge or silo
    #[arg(long)]
    placement: Option<Placement>,
    /// Such as ready or failed
    #[arg(long)]
    status: Option<ResourceStatus>,
    /// current, incoming, outgoing or retained
    #[arg(long)]
    role: Option<Role>,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
pub struct RetainedArgs {
    /// The resource's id, as `tenantry resource list --role retained` shows it
    id: ResourceId,
    #[command(flatten)]
    confirmation: Confirmation,
    #[command(flatten)]
    format: Format,
}

pub async fn run(command: Command) -> Result<()> {
    let client = &mut Client::connect().await?;
    match command {
        Command::List(args) => list(client, args).await,
        Command::Purge(args) => purge(client, args).await,
        Command::Revive(args) => revive(client, args).await,
        Command::Log { id } => {
            output::text(&client.get::<ResourceLog>(&format!("/resources/{id}/log")).await?.log)
        }
    }
}

async fn list(client: &mut Client, args: ListArgs) -> Result<()> {
    let ListArgs { tenant, name, placement, status, role, format } = args;
    let tenant_id = match tenant {
        Some(reference) => Some(client.tenant_id(&reference).await?),
        None => None,
    };
    let filter = ResourceFilter { tenant_id, name, placement, status, role };
    format.print(&client.list::<Resource>("/resources", &filter, None).await?, |page| {
        let rows = page.items.iter().map(|row| {
            let (tenant, version) = (or_dash(row.tenant_id), or_dash(row.version.as_ref()));
            [
                &row.id as &dyn ToString,
                &row.name,
                &row.placement,
                &row.role,
                &row.status,
                &version,
                &tenant,
                &kept_until(row),
            ]
            .map(ToString::to_string)
        });
        output::headed_table(
            ["ID", "NAME", "PLACEMENT", "ROLE", "STATUS", "VERSION", "TENANT", "KEPT-UNTIL"],
            rows,
        )
    })
}

pub fn retained_table(retained: &[Resource]) -> String {
    let rows = retained.iter().map(|row| {
        let reason = or_dash(row.retained_because);
        [row.name.clone(), row.placement.to_string(), reason, kept_until(row), row.id.to_string()]
    });
    output::headed_table(["RETAINED", "PLACEMENT", "BECAUSE", "KEPT-UNTIL", "ID"], rows)
}

fn kept_until(row: &Resource) -> String {
    match row.remove_at {
        _ if !row.is_retained() => "-".to_owned(),
        Some(time) => output::time(time),
        None => "until purged".to_owned(),
    }
}

async fn purge(client: &mut Client, args: RetainedArgs) -> Result<()> {
    let route = format!("/resources/{}", args.id);
    let resource: Resource = client.get(&route).await?;
    let Resource { name, placement, .. } = &resource;
    if resource.is_retained() {
        let tenant = resource.tenant_id.or(resource.former_tenant_id);
        let whose = tenant.map(|id| format!(" of the tenant {id}")).unwrap_or_default();
        let reason = resource.retained_because.map(|reason| reason.explanation());
        confirm::warn(&format!(
            "This destroys the data in the retained {placement} of {name}{whose}. {}",
            reason.unwrap_or_default()
        ));
        args.confirmation.require(args.format, "Destroy it now?")?;
    }
    let mut purging: Resource = client.post(&format!("{route}/purge")).await?;
    let mut watch = Watch::new();
    watch.doing(format!("purging {name}"));
    while purging.status != ResourceStatus::Failed {
        if let Some(cause) = &purging.error {
            watch.say_once(format!("retrying: {cause}"));
        }
        purging = match watch.poll(client, &route).await {
            Err(error) if error.is::<NotFound>() => {
                drop(watch);
                let outcome = serde_json::json!({"id": args.id, "purged": true});
                return args
                    .format
                    .print(&outcome, |_| format!("Purged the {placement} of {name}."));
            }
            answer => answer?,
        };
    }
    bail!("{name} was not purged: {}", purging.error.unwrap_or_default())
}

async fn revive(client: &mut Client, args: RetainedArgs) -> Result<()> {
    let route = format!("/resources/{}", args.id);
    let resource: Resource = client.get(&route).await?;
    let Resource { name, placement, .. } = &resource;
    if resource.is_retained() {
        confirm::warn(&format!(
            "The tenant will see the data in this {placement} of {name}, and not what it has now."
        ));
        args.confirmation.require(args.format, "Put it into use?")?;
    }
    let mut revived: Resource = client.post(&format!("{route}/revive")).await?;
    let mut watch = Watch::new();
    watch.doing(format!("opening {name}"));
    while revived.status == ResourceStatus::Updating {
        revived = watch.poll(client, &route).await?;
    }
    drop(watch);
    if let Some(cause) = &revived.error {
        bail!(
            "{name} is handed out, but could not be opened and updated: {cause}\n\
             Mend that and run this command again."
        );
    }
    args.format.print(&revived, |_| format!("The {placement} of {name} is in use."))
}
