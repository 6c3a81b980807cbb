//! The person's side of the device grant: finding a request by its user code, and deciding on it.

use foundation::Result;
use foundation::pages::Browser;
use identity_authn::authorization_request::DeviceConsent;
use identity_authn::throttle::Throttle;
use identity_records::link_errors::expired;
use identity_records::members::Member;
use identity_sessions::session::Session;

use crate::OAuth;
use crate::device::{DeviceDecision, DeviceRequest, store};

/// The result of looking up a user code that a person has typed.
pub enum DeviceLookup {
    Found(Box<DeviceRequest>),
    /// The code is wrong, has expired or has been decided on.
    Unknown,
    RateLimited,
}

impl OAuth {
    /// Finds the request that waits under a user code. A wrong code counts towards a rate limit
    /// (RFC 8628 section 5.1).
    pub async fn find_device_request(
        &self,
        browser: &Browser,
        user_code: &str,
    ) -> Result<DeviceLookup> {
        let cx = &self.cx;
        let throttle = Throttle::for_device_codes(cx, browser)?;
        if throttle.is_exhausted(&cx.db, cx.now()).await? {
            return Ok(DeviceLookup::RateLimited);
        }
        if let Some(request) = store::find_undecided(&cx.db, user_code, cx.now()).await? {
            return Ok(DeviceLookup::Found(Box::new(request)));
        }
        let mut tx = cx.db.begin().await?;
        throttle.count(&mut tx).await?;
        tx.commit().await?;
        Ok(DeviceLookup::Unknown)
    }

    /// Lets the device get tokens for the member. Fails unless this is the browser in which the
    /// person gave their consent.
    pub async fn approve_device(
        &self,
        browser: &Browser,
        consent: &DeviceConsent,
        member: &Member,
        session: &Session,
    ) -> Result<()> {
        if consent.csrf != browser.csrf {
            return Err(expired(browser.locale));
        }
        let decision = DeviceDecision::Approved {
            tenant: member.tenant_id,
            account: member.account_id,
            session: session.id,
            auth: *session.auth,
        };
        self.decide(browser, &consent.user_code, decision).await
    }

    /// Answers the device's next poll with `access_denied`.
    pub async fn deny_device(&self, browser: &Browser, user_code: &str) -> Result<()> {
        self.decide(browser, user_code, DeviceDecision::Denied).await
    }

    async fn decide(
        &self,
        browser: &Browser,
        user_code: &str,
        decision: DeviceDecision,
    ) -> Result<()> {
        if !store::decide(&self.cx.db, user_code, decision).await? {
            return Err(expired(browser.locale));
        }
        Ok(())
    }
}
