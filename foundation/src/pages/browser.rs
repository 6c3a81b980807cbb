//! What a page needs to know about the browser that asks: language, cookies and CSRF token.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderValue, header};
use axum::response::{IntoResponse, Redirect, Response};
use cookie::{Cookie, SameSite};

use super::Wordmark;
use crate::brand::Brand;
use crate::http::ClientAddress;
use crate::i18n::Locale;
use crate::secrets::random_token;
use crate::{Error, PublicUrl, Result};

const CSRF_COOKIE: &str = "tenantry_csrf";

pub struct Browser {
    pub locale: Locale,
    pub brand: Arc<Brand>,
    /// Goes into each form as the field `csrf`.
    pub csrf: String,
    /// Known on the rate-limited routes.
    pub address: IpAddr,
    user_agent: Option<HeaderValue>,
    url: PublicUrl,
    is_elsewhere: bool,
    received: Vec<Cookie<'static>>,
    to_set: Vec<Cookie<'static>>,
}

impl<S: Sync> FromRequestParts<S> for Browser {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let url: Option<PublicUrl> = parts.extensions.get().cloned();
        let url = url.ok_or_else(|| anyhow::anyhow!("the router lacks the PublicUrl extension"))?;
        let languages = parts.headers.get(header::ACCEPT_LANGUAGE).and_then(|v| v.to_str().ok());
        let received = (parts.headers.get_all(header::COOKIE).iter())
            .map(|line| String::from_utf8_lossy(line.as_bytes()).into_owned())
            .flat_map(|line| Cookie::split_parse(line).flatten())
            .collect();
        let locale = languages.and_then(Locale::negotiate).unwrap_or_default();
        let address = parts
            .extensions
            .get()
            .map_or(Ipv4Addr::UNSPECIFIED.into(), |ClientAddress(address)| *address);
        let user_agent = parts.headers.get(header::USER_AGENT).cloned();
        let mut browser = Self {
            locale,
            brand: parts.extensions.get().cloned().unwrap_or_default(),
            csrf: String::new(),
            address,
            user_agent,
            url,
            is_elsewhere: false,
            received,
            to_set: Vec::new(),
        };
        browser.csrf = match browser.cookie(CSRF_COOKIE).filter(|token| token.len() == 64) {
            Some(token) => token.to_owned(),
            None => {
                let token = random_token();
                browser.set_cookie(CSRF_COOKIE, &token);
                token
            }
        };
        Ok(browser)
    }
}

impl Browser {
    /// What every link on a page starts with.
    pub fn base(&self) -> &str {
        if self.is_elsewhere { self.url.as_str() } else { self.url.prefix() }
    }

    /// For a page that a gateway shows on an application's host. It sets no cookie there.
    pub fn at_another_host(self) -> Self {
        Self { is_elsewhere: true, to_set: Vec::new(), ..self }
    }

    /// The console is in English, and under our own name.
    pub fn in_console(self) -> Self {
        Self { locale: Locale::English, brand: Arc::default(), ..self }
    }

    /// The product's logo and name.
    pub fn wordmark(&self) -> Wordmark<'_> {
        Wordmark { browser: self, assets_version: &super::assets::VERSION }
    }

    /// Where styles and images may come from, as a content security policy says it.
    pub(super) fn asset_source(&self) -> String {
        if self.is_elsewhere { self.url.join("/assets/") } else { "'self'".to_owned() }
    }

    pub fn url_of(&self, route: &str) -> String {
        self.url.join(route)
    }

    /// Such as "Firefox (Linux)". Only our own words, so that it is safe in a mail.
    pub fn name(&self) -> String {
        const PROGRAMS: &[(&str, &str)] =
            &[("Edg", "Edge"), ("Firefox", "Firefox"), ("Chrome", "Chrome"), ("Safari", "Safari")];
        const SYSTEMS: &[(&str, &str)] = &[
            ("Android", "Android"),
            ("iPhone", "iOS"),
            ("iPad", "iOS"),
            ("Windows", "Windows"),
            ("Mac", "macOS"),
            ("Linux", "Linux"),
        ];
        let agent =
            self.user_agent.as_ref().and_then(|agent| agent.to_str().ok()).unwrap_or_default();
        let first = |of: &[(&str, &'static str)]| {
            of.iter().find(|(sign, _)| agent.contains(sign)).map(|(_, name)| *name)
        };
        let program = first(PROGRAMS).unwrap_or("HTTP");
        first(SYSTEMS).map_or_else(|| program.to_owned(), |system| format!("{program} ({system})"))
    }

    pub fn cookie(&self, name: &str) -> Option<&str> {
        let name = self.full_name(name);
        self.received.iter().find(|cookie| cookie.name() == name).map(Cookie::value)
    }

    /// Sets a cookie that lasts until the browser closes.
    pub fn set_cookie(&mut self, name: &str, value: &str) {
        self.to_set.push(self.bake(name, value));
    }

    pub fn set_lasting_cookie(&mut self, name: &str, value: &str, lifetime: chrono::TimeDelta) {
        let mut cookie = self.bake(name, value);
        cookie.set_max_age(cookie::time::Duration::seconds(lifetime.num_seconds()));
        self.to_set.push(cookie);
    }

    pub fn remove_cookie(&mut self, name: &str) {
        let mut cookie = self.bake(name, "");
        cookie.make_removal();
        self.to_set.push(cookie);
    }

    /// Sends the browser to one of our routes.
    pub fn redirect(&self, route: &str) -> Response {
        self.leave_for(&self.url.join(route))
    }

    /// Sends the browser to a route that it has named itself, if that is one.
    pub fn return_to(&self, route: &str, otherwise: &str) -> Response {
        let is_route = route.starts_with('/') && route.chars().all(|c| c.is_ascii_graphic());
        self.redirect(if is_route { route } else { otherwise })
    }

    pub fn leave_for(&self, url: &str) -> Response {
        self.finish(Redirect::to(url).into_response())
    }

    pub(super) fn finish(&self, mut response: Response) -> Response {
        for cookie in self.to_set.iter().flat_map(|c| HeaderValue::try_from(c.to_string())) {
            response.headers_mut().append(header::SET_COOKIE, cookie);
        }
        response
    }

    fn bake(&self, name: &str, value: &str) -> Cookie<'static> {
        Cookie::build((self.full_name(name), value.to_owned()))
            .path(if self.base().is_empty() { "/" } else { self.base() }.to_owned())
            .http_only(true)
            .secure(self.url.is_https())
            .same_site(SameSite::Lax)
            .build()
    }

    /// `__Host-` stops a sibling subdomain from planting the cookie, but needs the path `/`.
    fn full_name(&self, name: &str) -> String {
        match (self.url.is_https(), self.base()) {
            (true, "") => format!("__Host-{name}"),
            (true, _) => format!("__Secure-{name}"),
            (false, _) => name.to_owned(),
        }
    }
}
