//! Caches what forward-auth needs of a tenant: its domains, tier, upstreams and rate limit.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use chrono::TimeDelta;
use foundation::{DateTime, Error, ErrorCode, Result, TenantId};
use governor::{DefaultDirectRateLimiter, Quota};
use identity_records::domains::{self, DomainName, DomainUse};
use moka::sync::Cache;
use serde_json::Value;
use tenants::Metadata;

use crate::Gateway;
use crate::cache::FallbackCache;
use crate::site::Site;

/// The name of the rate limit among a tier's `limits`.
const RATE_LIMIT_KEY: &str = "requests_per_second";
/// The rate limiter counts in nanoseconds, so it cannot express a higher rate.
const MAX_REQUESTS_PER_SECOND: u32 = 1_000_000_000;
const FRESH_FOR: TimeDelta = TimeDelta::seconds(10);

/// Reads the resource registry, which belongs to the `provisioning` crate. Identity does not depend
/// on that crate, so the binary implements this trait.
#[async_trait]
pub trait ResourceOutputs: Send + Sync {
    /// Returns the outputs of the tenant's current resources, by the name of the resource.
    async fn outputs(&self, tenant: TenantId) -> Result<BTreeMap<String, Metadata>>;
}

pub struct TenantInfo {
    id: TenantId,
    updated_at: DateTime,
    pub tier: String,
    pub requests_per_second: Option<u64>,
    /// The value of `X-Tenant-Upstream`, by the position of the host in the config.
    upstreams: BTreeMap<usize, String>,
}

impl TenantInfo {
    /// Returns an empty text if the site has no upstream, or the tenant lacks that output.
    pub fn upstream_for(&self, site: &Site<'_>) -> String {
        self.upstreams.get(&site.index).cloned().unwrap_or_default()
    }
}

/// One node's caches of tenants, and its rate limiters.
pub struct TenantCache {
    resource_outputs: Arc<dyn ResourceOutputs>,
    by_slug_or_id: FallbackCache<String, Option<Arc<TenantInfo>>>,
    domain_owners: FallbackCache<String, Option<TenantId>>,
    /// The rate is part of the key, so a tenant whose limit changes gets a new limiter.
    limiters: Cache<(TenantId, u64), Arc<DefaultDirectRateLimiter>>,
}

impl TenantCache {
    pub fn new(resource_outputs: Arc<dyn ResourceOutputs>) -> Self {
        let limiters = Cache::builder().max_capacity(20_000).time_to_idle(Duration::from_secs(5));
        Self {
            resource_outputs,
            by_slug_or_id: FallbackCache::new(FRESH_FOR, 400),
            domain_owners: FallbackCache::new(FRESH_FOR, 200),
            limiters: limiters.build(),
        }
    }

    /// Counts a request, and fails if the tenant is over its limit. A limit of zero allows nothing.
    pub fn check_rate_limit(&self, tenant: TenantId, rate: u64) -> Result<()> {
        let capped = u32::try_from(rate).unwrap_or(u32::MAX).min(MAX_REQUESTS_PER_SECOND);
        if let Some(capped) = NonZeroU32::new(capped) {
            let new_limiter = || DefaultDirectRateLimiter::direct(Quota::per_second(capped)).into();
            if self.limiters.get_with((tenant, rate), new_limiter).check().is_ok() {
                return Ok(());
            }
        }
        let detail = format!("The workspace is over its {rate} requests a second.");
        Err(Error::with_code(ErrorCode::RateLimited, detail))
    }
}

impl Gateway {
    /// Returns the tenant that has verified this domain as a host of the application.
    pub(crate) async fn owner_of_domain(&self, host: &str) -> Result<Option<TenantId>> {
        let read = || async {
            let domain = DomainName(host.to_owned());
            domains::store::owner(&self.cx.db, &domain, DomainUse::Host).await
        };
        self.tenants.domain_owners.get(&self.sessions, host.to_owned(), |_| false, read).await
    }

    /// Returns the tenant with this slug or id. The poll for revocations also reports changed
    /// tenants, so a new tier shows here before the cached entry is due.
    pub(crate) async fn tenant_info(&self, slug_or_id: &str) -> Result<Option<Arc<TenantInfo>>> {
        let revocations = &self.sessions.verifier.revocations;
        let is_outdated = |cached: &Option<Arc<TenantInfo>>| {
            let Some(tenant) = cached else { return false };
            revocations.tenant_changed_at(tenant.id) > Some(tenant.updated_at)
        };
        let read = || self.read_tenant_info(slug_or_id);
        let cache = &self.tenants.by_slug_or_id;
        cache.get(&self.sessions, slug_or_id.to_owned(), is_outdated, read).await
    }

    /// Returns the tier's limit, without what has been overridden for a single tenant.
    pub(crate) fn rate_limit_of_tier(&self, tier: &str) -> Option<u64> {
        self.records.tiers.get(tier).ok()?.limits.get(RATE_LIMIT_KEY).copied()
    }

    async fn read_tenant_info(&self, slug_or_id: &str) -> Result<Option<Arc<TenantInfo>>> {
        let Some(tenant) = tenants::find_by_reference(&self.cx.db, slug_or_id).await? else {
            return Ok(None);
        };
        let upstreams = self.read_upstreams(tenant.id).await?;
        let entitlements = self.records.tiers.entitlements_of(&tenant).ok();
        let requests_per_second =
            entitlements.and_then(|entitlements| entitlements.limits.get(RATE_LIMIT_KEY).copied());
        Ok(Some(Arc::new(TenantInfo {
            id: tenant.id,
            updated_at: tenant.updated_at,
            tier: tenant.tier,
            requests_per_second,
            upstreams,
        })))
    }

    async fn read_upstreams(&self, tenant: TenantId) -> Result<BTreeMap<usize, String>> {
        let mut upstreams = BTreeMap::new();
        if self.hosts.iter().all(|host| host.upstream_output().is_none()) {
            return Ok(upstreams);
        }

        let outputs = self.tenants.resource_outputs.outputs(tenant).await?;
        for (index, host) in self.hosts.iter().enumerate() {
            let Some((resource, key)) = host.upstream_output() else { continue };
            let upstream = match outputs.get(resource).and_then(|outputs| outputs.get(key)) {
                None | Some(Value::Null) => continue,
                Some(Value::String(text)) => text.clone(),
                Some(other) => other.to_string(),
            };
            upstreams.insert(index, upstream);
        }
        Ok(upstreams)
    }
}
