//! `tenantry resource`: lists provisioned resources, and purges or revives retained ones.
//!
//! A retained resource is one that a tenant no longer uses, but whose data is kept for a while.

use anyhow::{Result, bail};
use provisioning::{Resource, ResourceFilter, ResourceId, ResourceLog, ResourceStatus, Role};
use tenants::Placement;

use super::client::{Client, NotFound};
use super::confirm::{self, Confirmation};
use super::output::{self, Format, or_dash};
use super::progress::Poller;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the provisioned resources. With --json, their outputs are included
    List(ListArgs),
    /// Print the end of the output of the last script that ran for a resource
    Log {
        /// The resource's id
        id: ResourceId,
    },
    /// Destroy a retained resource and its data now, and wait until it is gone
    Purge(RetainedArgs),
    /// Put a retained resource back into use. The resource that it replaces is kept until you
    /// purge it
    Revive(RetainedArgs),
}

#[derive(clap::Args)]
pub struct ListArgs {
    /// Only the resources of the tenant with this id or slug
    #[arg(long)]
    tenant: Option<String>,
    /// Only instances of this resource
    #[arg(long)]
    name: Option<String>,
    /// Only resources with this placement: pool, bridge or silo
    #[arg(long)]
    placement: Option<Placement>,
    /// Only resources with this status, such as ready or failed
    #[arg(long)]
    status: Option<ResourceStatus>,
    /// Only resources with this role: current, incoming, outgoing or retained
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
            let response: ResourceLog = client.get(&format!("/resources/{id}/log")).await?;
            output::print_text(&response.log)
        }
    }
}

async fn list(client: &mut Client, args: ListArgs) -> Result<()> {
    let ListArgs { tenant, name, placement, status, role, format } = args;
    let tenant_id = match tenant {
        Some(id_or_slug) => Some(client.resolve_tenant(&id_or_slug).await?),
        None => None,
    };
    let filter = ResourceFilter { tenant_id, name, placement, status, role };
    let page = client.list::<Resource>("/resources", &filter, None).await?;
    format.print(&page, |page| resources_table(&page.items))
}

fn resources_table(resources: &[Resource]) -> String {
    let header = ["ID", "NAME", "PLACEMENT", "ROLE", "STATUS", "VERSION", "TENANT", "KEPT-UNTIL"];
    let rows = resources.iter().map(|resource| {
        [
            resource.id.to_string(),
            resource.name.clone(),
            resource.placement.to_string(),
            resource.role.to_string(),
            resource.status.to_string(),
            or_dash(resource.version.as_ref()),
            or_dash(resource.tenant_id),
            kept_until(resource),
        ]
    });
    output::table_with_header(header, rows)
}

pub fn retained_table(retained: &[Resource]) -> String {
    let rows = retained.iter().map(|resource| {
        [
            resource.name.clone(),
            resource.placement.to_string(),
            or_dash(resource.retained_because),
            kept_until(resource),
            resource.id.to_string(),
        ]
    });
    output::table_with_header(["RETAINED", "PLACEMENT", "BECAUSE", "KEPT-UNTIL", "ID"], rows)
}

fn kept_until(resource: &Resource) -> String {
    if !resource.is_retained() {
        return "-".to_owned();
    }
    match resource.remove_at {
        Some(time) => output::timestamp(time),
        None => "until purged".to_owned(),
    }
}

async fn purge(client: &mut Client, args: RetainedArgs) -> Result<()> {
    let route = format!("/resources/{}", args.id);
    let resource: Resource = client.get(&route).await?;
    let Resource { name, placement, .. } = &resource;
    // The server rejects the purge of any other resource, so there is nothing to confirm.
    if resource.is_retained() {
        let tenant = resource.tenant_id.or(resource.former_tenant_id);
        let owner = tenant.map(|id| format!(" of the tenant {id}")).unwrap_or_default();
        let reason = resource.retained_because.map(|reason| reason.explanation());
        confirm::warn(&format!(
            "This destroys the data in the retained {placement} of {name}{owner}. {}",
            reason.unwrap_or_default()
        ));
        args.confirmation.require(args.format, "Destroy it now?")?;
    }

    let purging: Resource = client.post(&format!("{route}/purge")).await?;
    wait_until_purged(client, &route, purging).await?;
    let result = serde_json::json!({"id": args.id, "purged": true});
    args.format.print(&result, |_| format!("Purged the {placement} of {name}."))
}

/// A purge has succeeded when the API no longer knows the resource.
async fn wait_until_purged(client: &mut Client, route: &str, mut resource: Resource) -> Result<()> {
    let mut poller = Poller::new();
    poller.set_status(format!("purging {}", resource.name));
    while resource.status != ResourceStatus::Failed {
        if let Some(cause) = &resource.error {
            poller.print_once(format!("retrying: {cause}"));
        }
        resource = match poller.poll(client, route).await {
            Ok(resource) => resource,
            Err(error) if error.is::<NotFound>() => return Ok(()),
            Err(error) => return Err(error),
        };
    }
    bail!("{} was not purged: {}", resource.name, resource.error.unwrap_or_default())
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
    let mut poller = Poller::new();
    poller.set_status(format!("opening {name}"));
    while revived.status == ResourceStatus::Updating {
        revived = poller.poll(client, &route).await?;
    }
    drop(poller);

    if let Some(cause) = &revived.error {
        bail!(
            "{name} is assigned to the tenant, but could not be opened and updated: {cause}\n\
             Fix that and run this command again."
        );
    }
    args.format.print(&revived, |_| format!("The {placement} of {name} is in use."))
}
