//! What a gateway needs to know about a tenant: its hosts, its upstream and its rate.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use chrono::TimeDelta;
use foundation::{DateTime, Error, ErrorCode, Result, TenantId};
use governor::{DefaultDirectRateLimiter, Quota};
use identity_records::domains;
use identity_records::domains::{DomainName, DomainUse};
use moka::sync::Cache;
use tenants::Metadata;

use crate::Gateway;
use crate::recent::Recent;

const RATE: &str = "requests_per_second";

/// The resource registry, which lives beside this crate.
#[async_trait]
pub trait ResourceOutputs: Send + Sync {
    /// The outputs of the tenant's current resources, by resource.
    async fn outputs(&self, tenant: TenantId) -> Result<BTreeMap<String, Metadata>>;
}

pub struct Facts {
    id: TenantId,
    updated_at: DateTime,
    pub tier: String,
    pub rate: Option<u64>,
    /// By the index of the host.
    pub upstreams: BTreeMap<usize, String>,
}

pub struct Tenancy {
    registry: Arc<dyn ResourceOutputs>,
    /// By slug or id.
    facts: Recent<String, Option<Arc<Facts>>>,
    domains: Recent<String, Option<TenantId>>,
    limiters: Cache<(TenantId, u64), Arc<DefaultDirectRateLimiter>>,
}

impl Tenancy {
    pub fn new(registry: Arc<dyn ResourceOutputs>) -> Self {
        Self {
            registry,
            facts: Recent::new(TimeDelta::seconds(10), 400),
            domains: Recent::new(TimeDelta::seconds(10), 200),
            limiters: Cache::builder()
                .max_capacity(20_000)
                .time_to_idle(Duration::from_secs(5))
                .build(),
        }
    }

    pub fn throttle(&self, tenant: TenantId, rate: u64) -> Result<()> {
        let quota = NonZeroU32::new(u32::try_from(rate).unwrap_or(u32::MAX).min(1_000_000_000))
            .map(Quota::per_second);
        let limiter = quota.map(|quota| {
            self.limiters
                .get_with((tenant, rate), || DefaultDirectRateLimiter::direct(quota).into())
        });
        let detail = || format!("The workspace is over its {rate} requests a second.");
        let is_within = limiter.is_some_and(|limiter| limiter.check().is_ok());
        is_within.then_some(()).ok_or_else(|| Error::with_code(ErrorCode::RateLimited, detail()))
    }
}

impl Gateway {
    pub async fn owner_of(&self, host: &str) -> Result<Option<TenantId>> {
        let read = || async {
            domains::store::owner(&self.cx.db, &DomainName(host.to_owned()), DomainUse::Host).await
        };
        self.tenancy.domains.get(&self.sessions, host.to_owned(), |_| false, read).await
    }

    pub async fn facts_of(&self, reference: &str) -> Result<Option<Arc<Facts>>> {
        let is_outdated = |known: &Option<Arc<Facts>>| {
            let changed_at = |id| self.sessions.verifier.revocations.tenant_changed_at(id);
            known.as_ref().is_some_and(|facts| changed_at(facts.id) > Some(facts.updated_at))
        };
        self.tenancy
            .facts
            .get(&self.sessions, reference.to_owned(), is_outdated, || self.read_facts(reference))
            .await
    }

    pub fn rate_of_tier(&self, tier: &str) -> Option<u64> {
        self.records.tiers.get(tier).ok()?.limits.get(RATE).copied()
    }

    async fn read_facts(&self, reference: &str) -> Result<Option<Arc<Facts>>> {
        let Some(tenant) = tenants::find_by_reference(&self.cx.db, reference).await? else {
            return Ok(None);
        };
        let wanted =
            self.hosts.iter().enumerate().filter_map(|(index, host)| Some((index, host.output()?)));
        let wanted: Vec<_> = wanted.collect();
        let outputs = match wanted.is_empty() {
            true => BTreeMap::new(),
            false => self.tenancy.registry.outputs(tenant.id).await?,
        };
        let upstreams = wanted.into_iter().filter_map(|(index, (resource, key))| {
            let value = outputs.get(resource)?.get(key).filter(|value| !value.is_null())?;
            Some((index, value.as_str().map_or_else(|| value.to_string(), str::to_owned)))
        });
        let limits = self.records.tiers.entitlements_of(&tenant).map(|all| all.limits);
        Ok(Some(Arc::new(Facts {
            id: tenant.id,
            updated_at: tenant.updated_at,
            rate: limits.ok().and_then(|limits| limits.get(RATE).copied()),
            upstreams: upstreams.collect(),
            tier: tenant.tier,
        })))
    }
}
