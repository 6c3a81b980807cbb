//! Confirms a sign-up: creates the founder's account and session, and starts the onboarding.

use foundation::db::Tx;
use foundation::pages::Browser;
use foundation::{AccountId, Actor, Invalid, Result, TenantId};
use identity::FounderAccount;
use tenants::Metadata;

use super::{SignUp, SignUpMode, SignUpState, SignUps, load_state, store};
use crate::workflow::WorkflowInput;

foundation::events! {
    operator_only = true;
    SignUpConfirmed = "signup.confirmed" { tenant_id: TenantId, tier: String }
}

impl SignUps {
    /// Looks up whether the founder already has a password, and which rules a new one must meet.
    pub async fn founding(&self, signup: &SignUp) -> Result<FounderAccount> {
        let services = &self.onboarding.services;
        let tier = services.tenants.tiers.get(&signup.tier)?;
        services.identity.authn.founder_account(signup.id, tier, &signup.founder.email).await
    }

    /// Checks or sets the founder's password, confirms the sign-up, and signs the browser in.
    ///
    /// If the sign-up is already confirmed, as after a double click, this only signs in.
    pub async fn confirm(
        &self,
        browser: &mut Browser,
        signup: &SignUp,
        password: &str,
    ) -> Result<()> {
        let crate::Services { cx, identity, .. } = &*self.onboarding.services;
        // The password is hashed before the transaction, so another request can set the account's
        // password in between. The second attempt then checks against that password.
        for _attempt in 0..2 {
            let founding = self.founding(signup).await?;
            let sets_password = !founding.has_password();
            let founder =
                identity.authn.check_founder_password(browser, founding, password).await?;

            let mut tx = cx.db.begin().await?;
            super::lock_sign_up(&mut tx, signup.id).await?;
            let state = load_state(&tx, signup.id).await?;
            if matches!(state, SignUpState::Ended) || signup.expires_at < tx.now() {
                return Ok(());
            }
            let is_first_confirmation = matches!(state, SignUpState::Unconfirmed);
            // A used link stays in the browser's history, so it must never set a password again.
            if sets_password && !is_first_confirmation {
                continue;
            }
            let Some(account) = identity.authn.lock_founder(&mut tx, &founder).await? else {
                continue;
            };

            if is_first_confirmation {
                self.record_confirmation(&mut tx, signup, account).await?;
            }
            identity.authn.log_in_founder(&mut tx, browser, founder, account).await?;
            return tx.commit().await;
        }
        Err(super::link_gone_error(browser.locale))
    }

    /// Starts the onboarding or, in the `approval` mode, puts the sign-up in the admins' queue.
    async fn record_confirmation(
        &self,
        tx: &mut Tx,
        signup: &SignUp,
        account: AccountId,
    ) -> Result<()> {
        self.onboarding.services.identity.authn.reserve_founder(tx, signup.id, account).await?;
        let confirmed = SignUpConfirmed { tenant_id: signup.id, tier: signup.tier.clone() };
        tx.record(&Actor::Person { id: account }, confirmed).await?;

        if self.config.mode == SignUpMode::Approval {
            store::insert(tx, signup, account).await
        } else {
            self.start_onboarding(tx, &Actor::System, signup, account).await
        }
    }

    pub(super) async fn start_onboarding(
        &self,
        tx: &mut Tx,
        actor: &Actor,
        signup: &SignUp,
        account: AccountId,
    ) -> Result<()> {
        let tenants = &self.onboarding.services.tenants;
        let mut invalid = Invalid::default();
        let slug = signup.slug.as_ref().map(|slug| slug.as_str());
        let draft =
            tenants.draft(&mut invalid, &signup.organization, &signup.tier, slug, Metadata::new());
        let draft = invalid.finish(draft)?;

        let input = WorkflowInput {
            admin: Some(signup.founder.clone()),
            founder: Some(account),
            ..WorkflowInput::default()
        };
        self.onboarding.queue_onboarding(tx, actor, signup.id, draft, input).await?;
        Ok(())
    }
}
