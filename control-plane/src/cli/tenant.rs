//! `tenantry tenant`: the subcommands that create, list, show, retry, suspend and resume tenants.

use anyhow::{Result, bail};
use billing_adapter::SyncStatus;
use foundation::TenantId;
use foundation::i18n::Locale;
use identity::{NewConnection, Person};
use onboarding::{NewTenant, TenantView, WorkflowKind, WorkflowStatus, WorkflowView};
use provisioning::{Resource, ResourceFilter, Role};
use reqwest::Method;
use serde::de::IgnoredAny;
use tenants::{Metadata, OnboardingState, Status, TenantFilter};

use super::client::Client;
use super::confirm::{self, Confirmation};
use super::output::{self, Format};
use super::progress::Poller;
use super::tenant_output::{WaitOptions, steps_table, tenant_table};
use super::{import, lifecycle, progress, resource};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Onboard a tenant
    Create(Box<CreateArgs>),
    /// List tenants, newest first
    List(ListArgs),
    /// Show a tenant and its latest workflow
    Show {
        /// The tenant's id or slug
        tenant: String,
        #[command(flatten)]
        format: Format,
    },
    /// Retry a failed onboarding, tier change, offboarding or billing sync
    Retry(TargetArgs),
    /// Undo a failed onboarding, which deletes the tenant
    Rollback {
        #[command(flatten)]
        target: TargetArgs,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Stop a tenant's users from getting tokens
    Suspend(TargetArgs),
    /// End a suspension, or cancel an offboarding whose retention period has not ended
    Resume(TargetArgs),
    /// Move a tenant and its data to another tier
    SetTier(lifecycle::SetTierArgs),
    /// Suspend a tenant now, and delete its users and resources after the retention period
    Offboard(lifecycle::OffboardArgs),
    /// Onboard existing tenants, keeping their ids, Stripe customers and resources
    Import(import::Args),
}

#[derive(clap::Args)]
pub struct CreateArgs {
    /// The name of the customer's organisation
    #[arg(required_unless_present = "name_option")]
    name: Option<String>,
    /// The same as NAME
    #[arg(long = "name", value_name = "NAME", conflicts_with = "name")]
    name_option: Option<String>,
    /// The tenant's tier, as named in the config
    #[arg(long)]
    tier: String,
    /// The email address of the tenant's first admin, who gets an invitation
    #[arg(long, value_name = "EMAIL")]
    admin_email: String,
    /// The admin's name
    #[arg(long, value_name = "NAME")]
    admin_name: Option<String>,
    /// The language of the invitation: en or es
    #[arg(long, value_name = "LOCALE")]
    admin_locale: Option<Locale>,
    /// The tenant's short name, which must be a valid DNS label [default: derived from the name]
    #[arg(long)]
    slug: Option<String>,
    /// Your own data to store with the tenant, as a JSON object
    #[arg(long, value_name = "JSON",
        value_parser = |text: &str| serde_json::from_str::<Metadata>(text))]
    metadata: Option<Metadata>,
    /// A JSON file with the tenant's single sign-on connection
    #[arg(long, value_name = "FILE", value_parser = read_connection)]
    connection: Option<NewConnection>,
    /// Repeating the command with the same key within 24 hours creates nothing new
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
    #[command(flatten)]
    options: WaitOptions,
}

#[derive(clap::Args)]
pub struct ListArgs {
    /// Only tenants whose name or slug contains this text
    #[arg(long, short = 'q', value_name = "TEXT")]
    search: Option<String>,
    /// Only tenants with this status: onboarding, active, suspended, offboarding or deleted
    #[arg(long)]
    status: Option<Status>,
    /// Only tenants whose onboarding last reached this state, such as TENANT_CREATED
    #[arg(long)]
    state: Option<OnboardingState>,
    /// Only tenants on this tier
    #[arg(long)]
    tier: Option<String>,
    /// List at most this many tenants [default: all]
    #[arg(long, value_name = "N")]
    limit: Option<u32>,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
pub struct TargetArgs {
    /// The tenant's id or slug
    tenant: String,
    #[command(flatten)]
    options: WaitOptions,
}

pub async fn run(command: Command) -> Result<()> {
    let client = &mut Client::connect().await?;
    match command {
        Command::Create(args) => create(client, *args).await,
        Command::List(args) => list(client, args).await,
        Command::Show { tenant, format } => show(client, &tenant, format).await,
        Command::Retry(args) => retry(client, args).await,
        Command::Rollback { target, confirmation } => roll_back(client, target, confirmation).await,
        Command::Suspend(args) => suspend_or_resume(client, args, "suspend").await,
        Command::Resume(args) => suspend_or_resume(client, args, "resume").await,
        Command::SetTier(args) => lifecycle::set_tier(client, args).await,
        Command::Import(args) => import::run(client, "/imports", args).await,
        Command::Offboard(args) => lifecycle::offboard(client, args).await,
    }
}

fn read_connection(path: &str) -> Result<NewConnection, String> {
    let bytes = std::fs::read(path).map_err(|error| error.to_string())?;
    let text = foundation::text::decode(&bytes)?;
    serde_json::from_str(&text).map_err(|error| format!("not a JSON object: {error}"))
}

async fn create(client: &mut Client, args: CreateArgs) -> Result<()> {
    let new_tenant = NewTenant {
        name: args.name.or(args.name_option).unwrap_or_default(),
        tier: args.tier,
        admin: Person {
            email: args.admin_email,
            name: args.admin_name,
            locale: args.admin_locale,
            attributes: None,
        },
        slug: args.slug,
        metadata: args.metadata,
        connection: args.connection,
    };
    let mut request = client.request(Method::POST, "/tenants").json(&new_tenant);
    if let Some(key) = args.idempotency_key {
        request = request.header("Idempotency-Key", key);
    }
    let tenant = client.send(request).await?;
    args.options.print_tenant(client, tenant, WorkflowKind::Onboarding).await
}

async fn fetch_tenant(client: &mut Client, id_or_slug: &str) -> Result<TenantView> {
    let id = client.resolve_tenant(id_or_slug).await?;
    client.get(&format!("/tenants/{id}")).await
}

/// The kind and the status of the tenant's latest workflow.
fn latest_workflow(tenant: &TenantView) -> (WorkflowKind, WorkflowStatus) {
    match &tenant.workflow {
        Some(workflow) => (workflow.kind, workflow.status),
        None => (WorkflowKind::Onboarding, tenant.onboarding.status),
    }
}

async fn roll_back(
    client: &mut Client,
    args: TargetArgs,
    confirmation: Confirmation,
) -> Result<()> {
    let tenant = fetch_tenant(client, &args.tenant).await?;
    // In any other status the server rejects the rollback, so there is nothing to confirm.
    if tenant.status == Status::Onboarding {
        let data = lifecycle::describe_tenant_data(client, tenant.id).await?;
        confirm::warn(&format!("The rollback deletes {}, and destroys {data}.", tenant.slug));
        confirmation.require(args.options.format, "Roll it back?")?;
    }

    let route = progress::workflow_route(tenant.id, WorkflowKind::Onboarding);
    let tenant = client.post(&format!("{route}/rollback")).await?;
    args.options.print_tenant(client, tenant, WorkflowKind::Onboarding).await
}

/// Retries the tenant's latest workflow, or its billing sync if only that has failed.
async fn retry(client: &mut Client, args: TargetArgs) -> Result<()> {
    let tenant = fetch_tenant(client, &args.tenant).await?;
    let (kind, status) = latest_workflow(&tenant);
    if tenant.billing.status == SyncStatus::Failed && status != WorkflowStatus::Failed {
        return retry_billing(client, tenant.id, args.options).await;
    }

    if kind == WorkflowKind::Offboarding && tenant.status == Status::Offboarding {
        let data = lifecycle::describe_tenant_data(client, tenant.id).await?;
        confirm::warn(&format!("The offboarding of {} goes on to destroy {data}.", tenant.slug));
    }
    let route = progress::workflow_route(tenant.id, kind);
    let tenant = client.post(&format!("{route}/retry")).await?;
    args.options.print_tenant(client, tenant, kind).await
}

async fn retry_billing(client: &mut Client, id: TenantId, options: WaitOptions) -> Result<()> {
    let route = format!("/tenants/{id}");
    let mut poller = Poller::new();
    client.post::<IgnoredAny>(&format!("{route}/billing/retry")).await?;

    let mut tenant: TenantView = poller.poll(client, &route).await?;
    while options.wait && tenant.billing.status == SyncStatus::Pending {
        tenant = poller.poll(client, &route).await?;
    }
    drop(poller);

    options.format.print(&tenant, tenant_table)?;
    if options.wait
        && let Some(cause) = tenant.billing.error
    {
        bail!("{cause}");
    }
    Ok(())
}

/// Both actions take effect at once, so `--wait` has nothing to wait for.
async fn suspend_or_resume(client: &mut Client, args: TargetArgs, action: &str) -> Result<()> {
    let id = client.resolve_tenant(&args.tenant).await?;
    let tenant = client.post(&format!("/tenants/{id}/{action}")).await?;
    args.options.format.print(&tenant, tenant_table)
}

async fn list(client: &mut Client, args: ListArgs) -> Result<()> {
    let ListArgs { search, status, state, tier, limit, format } = args;
    let filter = TenantFilter { q: search, status, state, tier, slug: None };
    let page = client.list::<TenantView>("/tenants", &filter, limit).await?;
    format.print(&page, |page| tenants_table(&page.items))
}

fn tenants_table(tenants: &[TenantView]) -> String {
    let rows = tenants.iter().map(|tenant| {
        [
            tenant.id.to_string(),
            tenant.slug.to_string(),
            tenant.tier.clone(),
            tenant.status.to_string(),
            tenant.onboarding.status.to_string(),
            tenant.name.clone(),
        ]
    });
    output::table_with_header(["ID", "SLUG", "TIER", "STATUS", "ONBOARDING", "NAME"], rows)
}

async fn show(client: &mut Client, id_or_slug: &str, format: Format) -> Result<()> {
    let tenant = fetch_tenant(client, id_or_slug).await?;
    let (kind, _) = latest_workflow(&tenant);
    let workflow: WorkflowView = client.get(&progress::workflow_route(tenant.id, kind)).await?;

    let filter = ResourceFilter {
        tenant_id: Some(tenant.id),
        role: Some(Role::Retained),
        ..ResourceFilter::default()
    };
    let retained = client.list::<Resource>("/resources", &filter, None).await?.items;

    format.print(&tenant, |tenant| {
        let mut tables = vec![tenant_table(tenant), steps_table(&workflow)];
        if !retained.is_empty() {
            tables.push(resource::retained_table(&retained));
        }
        tables.join("\n\n")
    })
}
