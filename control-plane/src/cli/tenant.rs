//! `tenantry tenant ...`

use anyhow::{Result, bail};
use billing_adapter::SyncStatus;
use foundation::TenantId;
use foundation::i18n::Locale;
use identity::{NewConnection, Person};
use onboarding::{Kind, NewTenant, TenantView, WorkflowStatus, WorkflowView};
use provisioning::{Resource, ResourceFilter, Role};
use reqwest::Method;
use serde::de::IgnoredAny;
use tenants::{Metadata, OnboardingState, Status, TenantFilter};

use super::client::Client;
use super::confirm::{self, Confirmation};
use super::outcome::{Ending, facts, steps};
use super::output::{self, Format};
use super::{import, lifecycle, progress, resource};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Onboard a tenant
    Create(Box<CreateArgs>),
    /// List tenants, newest first
    List(ListArgs),
    /// Show a tenant and its latest workflow
    Show {
        /// Its id or slug
        tenant: String,
        #[command(flatten)]
        format: Format,
    },
    /// Go on with a failed onboarding, tier change, offboarding or billing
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
    /// Lift a suspension, and cancel an offboarding that is in its retention
    Resume(TargetArgs),
    /// Move a tenant and its data to another tier
    SetTier(lifecycle::SetTierArgs),
    /// Suspend a tenant and, after the retention, remove all that it has
    Offboard(lifecycle::OffboardArgs),
    /// Onboard existing tenants, keeping their ids, Stripe customers and resources
    Import(import::Args),
}

#[derive(clap::Args)]
pub struct CreateArgs {
    /// The customer's organisation
    #[arg(required_unless_present = "name_option")]
    name: Option<String>,
    /// The same as NAME
    #[arg(long = "name", value_name = "NAME", conflicts_with = "name")]
    name_option: Option<String>,
    /// One of the config's tiers
    #[arg(long)]
    tier: String,
    /// The tenant's first admin, who gets an invitation
    #[arg(long, value_name = "EMAIL")]
    admin_email: String,
    /// The admin's name
    #[arg(long, value_name = "NAME")]
    admin_name: Option<String>,
    /// The language of the invitation: en or es
    #[arg(long, value_name = "LOCALE")]
    admin_locale: Option<Locale>,
    /// A DNS label [default: derived from the name]
    #[arg(long)]
    slug: Option<String>,
    /// Your own data, as a JSON object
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
    ending: Ending,
}

#[derive(clap::Args)]
pub struct ListArgs {
    /// Part of the name or slug
    #[arg(long, short = 'q', value_name = "TEXT")]
    search: Option<String>,
    /// onboarding, active, suspended, offboarding or deleted
    #[arg(long)]
    status: Option<Status>,
    /// The last onboarding state reached, such as TENANT_CREATED
    #[arg(long)]
    state: Option<OnboardingState>,
    /// Only tenants on this tier
    #[arg(long)]
    tier: Option<String>,
    /// At most this many [default: all]
    #[arg(long, value_name = "N")]
    limit: Option<u32>,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Args)]
pub struct TargetArgs {
    /// Its id or slug
    tenant: String,
    #[command(flatten)]
    ending: Ending,
}

pub async fn run(command: Command) -> Result<()> {
    let client = &mut Client::connect().await?;
    match command {
        Command::Create(args) => create(client, *args).await,
        Command::List(args) => list(client, args).await,
        Command::Show { tenant, format } => show(client, &tenant, format).await,
        Command::Retry(args) => turn(client, args, None, "retry").await,
        Command::Rollback { target, confirmation } => roll_back(client, target, confirmation).await,
        Command::Suspend(args) => switch(client, args, "suspend").await,
        Command::Resume(args) => switch(client, args, "resume").await,
        Command::SetTier(args) => lifecycle::set_tier(client, args).await,
        Command::Import(args) => import::run(client, "/imports", args).await,
        Command::Offboard(args) => lifecycle::offboard(client, args).await,
    }
}

fn read_connection(path: &str) -> Result<NewConnection, String> {
    let text = foundation::text::decode(&std::fs::read(path).map_err(|error| error.to_string())?)?;
    serde_json::from_str(&text).map_err(|error| format!("not a JSON object: {error}"))
}

async fn create(client: &mut Client, args: CreateArgs) -> Result<()> {
    let new = NewTenant {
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
    let mut request = client.request(Method::POST, "/tenants").json(&new);
    if let Some(key) = args.idempotency_key {
        request = request.header("Idempotency-Key", key);
    }
    let tenant = client.send(request).await?;
    args.ending.finish(client, tenant, Kind::Onboarding).await
}

async fn find(client: &mut Client, reference: &str) -> Result<TenantView> {
    let id = client.tenant_id(reference).await?;
    client.get(&format!("/tenants/{id}")).await
}

fn latest_kind(tenant: &TenantView) -> Kind {
    tenant.workflow.as_ref().map_or(Kind::Onboarding, |workflow| workflow.kind)
}

async fn roll_back(
    client: &mut Client,
    args: TargetArgs,
    confirmation: Confirmation,
) -> Result<()> {
    let tenant = find(client, &args.tenant).await?;
    // Any other tenant's rollback is refused.
    if tenant.status == Status::Onboarding {
        let lost = lifecycle::belongings(client, tenant.id).await?;
        confirm::warn(&format!("The rollback deletes {}, and destroys {lost}.", tenant.slug));
        confirmation.require(args.ending.format, "Roll it back?")?;
    }
    turn(client, args, Some(Kind::Onboarding), "rollback").await
}

/// Acts on the tenant's workflow of this kind, or else on its latest.
async fn turn(
    client: &mut Client,
    args: TargetArgs,
    kind: Option<Kind>,
    action: &str,
) -> Result<()> {
    let tenant = find(client, &args.tenant).await?;
    let status =
        tenant.workflow.as_ref().map_or(tenant.onboarding.status, |workflow| workflow.status);
    if kind.is_none()
        && tenant.billing.status == SyncStatus::Failed
        && status != WorkflowStatus::Failed
    {
        return retry_billing(client, tenant.id, args.ending).await;
    }
    let kind = kind.unwrap_or(latest_kind(&tenant));
    if kind == Kind::Offboarding && tenant.status == Status::Offboarding {
        let lost = lifecycle::belongings(client, tenant.id).await?;
        confirm::warn(&format!("The offboarding of {} goes on to destroy {lost}.", tenant.slug));
    }
    let tenant = client.post(&format!("{}/{action}", progress::route_of(tenant.id, kind))).await?;
    args.ending.finish(client, tenant, kind).await
}

async fn retry_billing(client: &mut Client, id: TenantId, ending: Ending) -> Result<()> {
    let (route, mut watch) = (format!("/tenants/{id}"), progress::Watch::new());
    client.post::<IgnoredAny>(&format!("{route}/billing/retry")).await?;
    let mut tenant: TenantView = watch.poll(client, &route).await?;
    while ending.wait && tenant.billing.status == SyncStatus::Pending {
        tenant = watch.poll(client, &route).await?;
    }
    drop(watch);
    ending.format.print(&tenant, facts)?;
    match tenant.billing.error {
        Some(cause) if ending.wait => bail!("{cause}"),
        _ => Ok(()),
    }
}

/// It takes effect at once, so there is nothing to wait for.
async fn switch(client: &mut Client, args: TargetArgs, action: &str) -> Result<()> {
    let id = client.tenant_id(&args.tenant).await?;
    args.ending.format.print(&client.post(&format!("/tenants/{id}/{action}")).await?, facts)
}

async fn list(client: &mut Client, args: ListArgs) -> Result<()> {
    let ListArgs { search, status, state, tier, limit, format } = args;
    let filter = TenantFilter { q: search, status, state, tier, slug: None };
    let page = client.list::<TenantView>("/tenants", &filter, limit).await?;
    format.print(&page, |page| {
        let rows = page.items.iter().map(|tenant| {
            let TenantView { id, slug, tier, status, onboarding, name, .. } = tenant;
            [id as &dyn ToString, slug, tier, status, &onboarding.status, name]
                .map(ToString::to_string)
        });
        output::headed_table(["ID", "SLUG", "TIER", "STATUS", "ONBOARDING", "NAME"], rows)
    })
}

async fn show(client: &mut Client, reference: &str, format: Format) -> Result<()> {
    let tenant = find(client, reference).await?;
    let workflow: WorkflowView =
        client.get(&progress::route_of(tenant.id, latest_kind(&tenant))).await?;
    let filter = ResourceFilter {
        tenant_id: Some(tenant.id),
        role: Some(Role::Retained),
        ..ResourceFilter::default()
    };
    let retained = client.list::<Resource>("/resources", &filter, None).await?.items;
    format.print(&tenant, |tenant| {
        let mut parts = vec![facts(tenant), steps(&workflow)];
        if !retained.is_empty() {
            parts.push(resource::retained_table(&retained));
        }
        parts.join("\n\n")
    })
}
