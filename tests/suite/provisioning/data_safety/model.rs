//! A model-based test: random actions of applications and operators must not lose a row.
//!
//! The model tracks only which writes were acknowledged, and when the operator agreed to lose them
//! by removing a resource or offboarding a tenant. After each sequence, every other acknowledged
//! row must be readable or retained. `MODEL_SEED` and `MODEL_SEQUENCES` choose the sequences.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use foundation::DateTime;

use super::installation::new_row_ids;
use super::*;

const STEPS: usize = 30;
const RESOURCES: [&str; 2] = ["shop", "notes"];
const TIERS: [&str; 6] = ["pool", "silo", "bridge", "both", "notes", "edited"];
const KEEP_REMOVED: TimeDelta = TimeDelta::days(7);
const RETENTION: TimeDelta = TimeDelta::days(5);

fn env_number(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

fn schemas(engine: Engine) -> Vec<Schema> {
    let [hex, upper, braced, bytes] =
        [IdFormat::Hex, IdFormat::UpperCase, IdFormat::Braced, IdFormat::Bytes]
            .map(Schema::with_id_format);
    match engine {
        Engine::Sqlite => vec![Schema::TRIGGERS, upper, bytes, braced],
        Engine::Postgres => {
            vec![Schema::FORCED_POLICY, Schema::RESTRICTIVE_POLICY, Schema::PARTITIONED, hex]
        }
    }
}

on_both_drivers!(no_acknowledged_row_is_lost);

async fn no_acknowledged_row_is_lost(engine: Engine) {
    let first = env_number("MODEL_SEED", 1);
    for seed in first..first + env_number("MODEL_SEQUENCES", 4) {
        run_sequence(engine, seed, "").await;
    }
}

/// This tests the model itself. It still expects seven days of retention, so it must report a loss.
#[tokio::test]
#[should_panic(expected = "were lost")]
async fn the_model_finds_a_loss_when_retention_is_switched_off() {
    for seed in 1..=20 {
        run_sequence(Engine::Sqlite, seed, "keep_removed = '0s'").await;
    }
}

async fn run_sequence(engine: Engine, seed: u64, settings: &str) {
    let schemas = schemas(engine);
    let schema = schemas[seed as usize % schemas.len()];
    let site = installation::site(engine, schema, settings).await;
    let site = site.set("tiers.edited.resources", "{ shop = 'silo', notes = 'pool' }");
    let mut shop = Installation::start_on(site, schema).await;
    let mut model = Model::new(engine, seed);
    for _ in 0..3 {
        model.onboard(&shop).await;
    }
    assert!(model.has_acknowledged_rows(), "the application could not write any rows");

    for _ in 0..STEPS {
        shop = model.step(shop).await;
        model.sync_with_registry(&shop).await;
    }

    model.follow_reconcile_advice(&shop).await;
    model.check(&shop).await;
    // The jobs that the repairs have scheduled must not delete anything later either.
    model.let_time_pass(&shop, EIGHT_DAYS).await;
    model.check(&shop).await;
}

/// What one resource of one tenant must contain.
#[derive(Default)]
struct ExpectedRows {
    acknowledged: BTreeSet<i64>,
    deleted: BTreeSet<i64>,
    /// The time from which the rows may be deleted, because the operator removed the resource.
    deletable_at: Option<DateTime>,
}

struct Customer {
    tenant: Tenant,
    tier: String,
    rows: BTreeMap<&'static str, ExpectedRows>,
    /// The time from which all of its rows may be deleted, because the operator offboarded it.
    deletable_at: Option<DateTime>,
}

struct Model {
    engine: Engine,
    rng: Rng,
    customers: Vec<Customer>,
    backups: usize,
    /// The registry was restored from a backup, and has not been reconciled yet.
    registry_is_stale: bool,
    /// An action may have created a second live copy. A row may then be retained, not readable.
    may_have_two_live_copies: bool,
    /// The steps so far, which a failure prints.
    history: Vec<String>,
}

impl Model {
    fn new(engine: Engine, seed: u64) -> Self {
        Self {
            engine,
            rng: Rng::with_seed(seed),
            customers: Vec::new(),
            backups: 0,
            registry_is_stale: false,
            may_have_two_live_copies: false,
            history: vec![format!("MODEL_SEED={seed} on {engine:?}")],
        }
    }

    fn log(&mut self, what: String) {
        println!("{what}");
        self.history.push(what);
    }

    /// Performs one random action. The ranges are percentages.
    async fn step(&mut self, shop: Installation) -> Installation {
        let index = self.rng.usize(..self.customers.len());
        match self.rng.u32(..100) {
            0..22 => self.write_rows(&shop, index).await,
            22..27 => self.delete_row(&shop, index).await,
            27..42 => self.change_tier(&shop, index).await,
            42..52 => return self.interrupt_move(shop, index).await,
            52..56 => return self.edit_config(shop).await,
            56..58 => return shop.restart(async |site| site).await,
            58..66 => self.back_up(&shop).await,
            66..74 => return self.restore(shop).await,
            74..81 => self.follow_reconcile_advice(&shop).await,
            81..87 => self.offboard(&shop, index).await,
            87..92 => self.resume(&shop).await,
            92..94 => self.onboard(&shop).await,
            _ => {
                let days = self.rng.i64(2..9);
                self.let_time_pass(&shop, TimeDelta::days(days)).await;
            }
        }
        shop
    }

    fn has_acknowledged_rows(&self) -> bool {
        let mut resources = self.customers.iter().flat_map(|customer| customer.rows.values());
        resources.any(|rows| !rows.acknowledged.is_empty())
    }

    fn any_tier(&mut self) -> &'static str {
        TIERS[self.rng.usize(..TIERS.len())]
    }

    async fn onboard(&mut self, shop: &Installation) {
        let tier = self.any_tier();
        let tenant = shop.onboard(&format!("T{}", self.customers.len()), tier).await;
        self.log(format!("onboard {} on {tier}", tenant.slug));
        let rows = RESOURCES.map(|name| (name, ExpectedRows::default())).into();
        self.customers.push(Customer { tenant, tier: tier.to_owned(), rows, deletable_at: None });
        self.write_rows(shop, self.customers.len() - 1).await;
    }

    /// The tenant's status, or `None` if the registry does not have the tenant.
    async fn status(&self, shop: &Installation, index: usize) -> Option<String> {
        let response = shop.get(&self.customers[index].tenant.route("")).await;
        response.body["status"].as_str().filter(|_| response.status == 200).map(str::to_owned)
    }

    async fn is_active(&self, shop: &Installation, index: usize) -> bool {
        self.status(shop, index).await.as_deref() == Some("active")
    }

    /// Writes to each of the tenant's resources. A rejected write does not count as acknowledged.
    async fn write_rows(&mut self, shop: &Installation, index: usize) {
        if !self.is_active(shop, index).await {
            return;
        }
        for name in RESOURCES {
            let customer = &mut self.customers[index];
            let ids = new_row_ids(2);
            if let Ok(connection) = shop.connect_current(&customer.tenant, name).await
                && connection.insert(&ids).await.is_ok()
            {
                let entry = format!("write {ids:?} to {name} of {}", customer.tenant.slug);
                customer.rows.get_mut(name).unwrap().acknowledged.extend(ids);
                self.log(entry);
            }
        }
    }

    async fn delete_row(&mut self, shop: &Installation, index: usize) {
        if !self.is_active(shop, index).await {
            return;
        }
        let customer = &mut self.customers[index];
        let rows = customer.rows.get_mut("shop").unwrap();
        let Some(&id) = rows.acknowledged.first() else { return };
        let sql = format!("DELETE FROM items WHERE id = {id} RETURNING id");
        if let Ok(connection) = shop.connect_current(&customer.tenant, "shop").await
            && connection.run(&sql).await.is_ok_and(|deleted| deleted == [id])
        {
            rows.acknowledged.remove(&id);
            rows.deleted.insert(id);
            self.log(format!("delete {id}"));
        }
    }

    /// Reads the tier change's plan as an operator would, and accepts the losses that it warns of.
    /// Returns whether the change is possible.
    async fn consent_to_plan(&mut self, shop: &Installation, index: usize, tier: &str) -> bool {
        let customer = &mut self.customers[index];
        let dry_run = json!({"tier": tier, "dry_run": true});
        let plan = shop.post(&customer.tenant.route("/tier-change"), dry_run).await.body;
        if plan["possible"] != true {
            let entry = format!("{} cannot go to {tier}: {plan}", customer.tenant.slug);
            self.log(entry);
            return false;
        }

        for change in plan["resources"].as_array().unwrap() {
            let name = text(&change["resource"]);
            if change["warnings"].to_string().contains(&format!("The tenant loses {name}")) {
                let due = shop.hooks.clock.now() + KEEP_REMOVED;
                customer.rows.get_mut(name).unwrap().deletable_at = Some(due);
            }
        }

        self.may_have_two_live_copies |= self.registry_is_stale;
        let entry = format!("move {} to {tier}", customer.tenant.slug);
        self.log(entry);
        true
    }

    async fn change_tier(&mut self, shop: &Installation, index: usize) {
        let tier = self.any_tier();
        self.change_tier_to(shop, index, tier).await;
    }

    async fn change_tier_to(&mut self, shop: &Installation, index: usize, tier: &str) {
        if self.consent_to_plan(shop, index, tier).await {
            let route = self.customers[index].tenant.route("/tier-change");
            shop.post(&route, json!({"tier": tier})).await;
            shop.wait_until_idle().await;
        }
    }

    /// Pauses a move, and meanwhile takes a backup, edits the config or restores a backup.
    async fn interrupt_move(&mut self, mut shop: Installation, index: usize) -> Installation {
        let tier = self.any_tier();
        if !self.consent_to_plan(&shop, index, tier).await {
            return shop;
        }
        let pause_point =
            if self.rng.bool() { PausePoint::BeforeCopy } else { PausePoint::AfterCopy };
        self.log(format!("pause {pause_point:?}"));
        shop.start_paused_move(&self.customers[index].tenant, tier, pause_point).await;
        self.write_rows(&shop, index).await;
        match self.rng.u32(..6) {
            0..3 => self.back_up(&shop).await,
            3..5 => shop = self.edit_config(shop).await,
            _ => shop = self.restore(shop).await,
        }
        shop.resume_moves().await;
        self.write_rows(&shop, index).await;
        shop
    }

    async fn edit_config(&mut self, shop: Installation) -> Installation {
        let dedicated = if self.engine == Engine::Postgres { "bridge" } else { "silo" };
        let choices = [
            "{ shop = 'pool' }".to_owned(),
            "{ notes = 'silo' }".to_owned(),
            format!("{{ shop = '{dedicated}', notes = 'pool' }}"),
            "{ shop = 'silo', notes = 'silo' }".to_owned(),
        ];
        let resources = &choices[self.rng.usize(..choices.len())];
        self.log(format!("edit the tier to {resources}"));
        shop.restart(async |site| {
            let site = site.set("tiers.edited.resources", resources);
            site.run(&["bootstrap"]).await.expect_exit(0);
            site
        })
        .await
    }

    async fn back_up(&mut self, shop: &Installation) {
        shop.back_up(&format!("backup-{}", self.backups)).await;
        self.log(format!("back up as {}", self.backups));
        self.backups += 1;
    }

    async fn restore(&mut self, shop: Installation) -> Installation {
        if self.backups == 0 {
            return shop;
        }
        let file = format!("backup-{}", self.rng.usize(..self.backups));
        self.registry_is_stale = true;
        if self.rng.u32(..3) > 0 {
            self.log(format!("restore {file}"));
            return shop.restore(&file).await;
        }
        self.log(format!("restore {file} without a hold"));
        self.may_have_two_live_copies = true;
        shop.restore_without_hold(&file).await
    }

    async fn offboard(&mut self, shop: &Installation, index: usize) {
        let customer = &mut self.customers[index];
        let route = customer.tenant.route(&format!("?retention={}d", RETENTION.num_days()));
        if shop.delete(&route).await.status == 202 {
            customer.deletable_at = Some(shop.hooks.clock.now() + RETENTION - TimeDelta::hours(1));
            let entry = format!("offboard {}", customer.tenant.slug);
            self.log(entry);
            shop.wait_until_idle().await;
            if self.rng.bool() {
                self.back_up(shop).await;
            }
        }
    }

    async fn resume(&mut self, shop: &Installation) {
        for index in 0..self.customers.len() {
            let route = self.customers[index].tenant.route("/offboarding/cancel");
            if shop.post_empty(&route).await.status == 200 {
                // A stale registry may not know of a later offboarding, which therefore still
                // counts.
                if !self.registry_is_stale {
                    self.customers[index].deletable_at = None;
                }
                self.log(format!("resume {}", self.customers[index].tenant.slug));
                shop.wait_until_idle().await;
                self.write_rows(shop, index).await;
            }
        }
    }

    async fn let_time_pass(&mut self, shop: &Installation, time: TimeDelta) {
        self.log(format!("pass {} days", time.num_days()));
        shop.let_time_pass(time).await;
        let now = shop.hooks.clock.now();
        for customer in &mut self.customers {
            for rows in customer.rows.values_mut() {
                let due = [rows.deletable_at, customer.deletable_at].into_iter().flatten().min();
                if due.is_some_and(|due| due <= now) {
                    rows.acknowledged.clear();
                }
            }
        }
    }

    /// Marks the rows as not deletable again if an up-to-date registry shows that they are in use.
    async fn sync_with_registry(&mut self, shop: &Installation) {
        if self.registry_is_stale {
            return;
        }
        for index in 0..self.customers.len() {
            if !self.is_active(shop, index).await {
                continue;
            }
            let customer = &mut self.customers[index];
            customer.deletable_at = None;
            customer.tier = text(&shop.get_ok(&customer.tenant.route("")).await["tier"]).to_owned();
            for name in
                field_values(&shop.get_ok(&customer.tenant.route("/resources")).await, "name")
            {
                customer.rows.get_mut(name).unwrap().deletable_at = None;
            }
        }
    }

    /// Does what the manual and `reconcile` advise, and also requests every available repair.
    async fn follow_reconcile_advice(&mut self, shop: &Installation) {
        let findings = shop.reconcile(&["--release"]).await;
        self.log(format!("release: {findings:#?}"));
        for index in 0..self.customers.len() {
            if self.status(shop, index).await.is_none() {
                let Customer { tenant, tier, .. } = &self.customers[index];
                shop.import(tenant, tier).await;
                self.log(format!("import {} on {tier}", tenant.slug));
                self.may_have_two_live_copies = true;
            }
        }

        let options = ["--release", "--remove-orphans", "--recreate-missing"];
        let findings = shop.reconcile(&options).await;
        self.log(format!("repair: {findings:#?}"));
        let findings = shop.reconcile(&[]).await;
        assert!(!findings.iter().any(|finding| finding.starts_with("diverged")), "{findings:#?}");

        self.registry_is_stale = false;
        self.sync_with_registry(shop).await;
        for index in 0..self.customers.len() {
            let Customer { tenant, tier, .. } = &self.customers[index];
            let command = format!("`tenantry tenant set-tier {} {tier}`", tenant.slug);
            if findings.iter().any(|finding| finding.contains(&command)) {
                self.change_tier_to(shop, index, &tier.clone()).await;
            }
        }
        self.sync_with_registry(shop).await;
    }

    /// Asserts that no acknowledged row is lost, and that no deleted row has come back.
    async fn check(&self, shop: &Installation) {
        let history = self.history.join("\n");
        for Customer { tenant, rows, .. } in &self.customers {
            for (name, rows) in rows {
                let readable = row_ids_by_role(shop, tenant, name, "current").await;
                let retained = row_ids_by_role(shop, tenant, name, "retained").await;
                let resource = format!("{name} of {}", tenant.slug);
                let kept = &readable | &retained;
                let lost = &rows.acknowledged - &kept;
                assert!(lost.is_empty(), "{lost:?} in {resource} were lost after:\n{history}");
                let revived = &rows.deleted & &readable;
                assert!(revived.is_empty(), "{revived:?} in {resource} are back after:\n{history}");
                let is_in_use = !shop.registry_rows(tenant, name, "current").await.is_empty();
                if is_in_use && !self.may_have_two_live_copies {
                    let stranded = &rows.acknowledged - &readable;
                    assert!(
                        stranded.is_empty(),
                        "{stranded:?} in {resource} are stranded:\n{history}"
                    );
                }
            }
        }
    }
}

async fn row_ids_by_role(
    shop: &Installation,
    tenant: &Tenant,
    name: &str,
    role: &str,
) -> BTreeSet<i64> {
    let mut ids = BTreeSet::new();
    for row in shop.registry_rows(tenant, name, role).await {
        if let Ok(connection) = shop.connect(&row, tenant).await {
            ids.extend(connection.row_ids().await.unwrap_or_default());
        }
    }
    ids
}
