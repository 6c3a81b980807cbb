//! The extractor for what a page needs to know about the browser: language, cookies and CSRF token.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::{IntoResponse, Redirect, Response};
use cookie::{Cookie, SameSite};

use super::Wordmark;
use crate::brand::Brand;
use crate::http::ClientAddress;
use crate::i18n::Locale;
use crate::secrets::random_token;
use crate::{Error, PublicUrl, Result};

const CSRF_COOKIE: &str = "tenantry_csrf";
/// The length of a [`random_token`].
const CSRF_TOKEN_CHARS: usize = 64;

/// A text to look for in the `User-Agent` header, and the name that it stands for. Order matters:
/// Edge's header also contains "Chrome", and Chrome's contains "Safari".
const BROWSER_NAMES: &[(&str, &str)] =
    &[("Edg", "Edge"), ("Firefox", "Firefox"), ("Chrome", "Chrome"), ("Safari", "Safari")];
const SYSTEM_NAMES: &[(&str, &str)] = &[
    ("Android", "Android"),
    ("iPhone", "iOS"),
    ("iPad", "iOS"),
    ("Windows", "Windows"),
    ("Mac", "macOS"),
    ("Linux", "Linux"),
];

/// Cookies that are set here reach the browser only in a response made by this type's redirect
/// methods or by [`View::show`](super::View::show).
pub struct Browser {
    pub locale: Locale,
    pub brand: Arc<Brand>,
    /// The CSRF token, which each form must post as the field `csrf`.
    pub csrf: String,
    /// The client's IP address. The rate limiter finds it, so on other routes it is `0.0.0.0`.
    pub address: IpAddr,
    user_agent: Option<HeaderValue>,
    public_url: PublicUrl,
    is_on_application_host: bool,
    request_cookies: Vec<Cookie<'static>>,
    response_cookies: Vec<Cookie<'static>>,
}

impl<S: Sync> FromRequestParts<S> for Browser {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let Some(public_url) = parts.extensions.get::<PublicUrl>().cloned() else {
            return Err(anyhow::anyhow!("the router lacks the PublicUrl extension").into());
        };
        let languages =
            parts.headers.get(header::ACCEPT_LANGUAGE).and_then(|value| value.to_str().ok());
        let address = match parts.extensions.get() {
            Some(ClientAddress(address)) => *address,
            None => Ipv4Addr::UNSPECIFIED.into(),
        };
        let mut browser = Self {
            locale: languages.and_then(Locale::negotiate).unwrap_or_default(),
            brand: parts.extensions.get().cloned().unwrap_or_default(),
            csrf: String::new(),
            address,
            user_agent: parts.headers.get(header::USER_AGENT).cloned(),
            public_url,
            is_on_application_host: false,
            request_cookies: parse_cookies(&parts.headers),
            response_cookies: Vec::new(),
        };
        browser.csrf = browser.existing_or_new_csrf_token();
        Ok(browser)
    }
}

/// Skips malformed cookies, which another application on the same domain may have set.
fn parse_cookies(headers: &HeaderMap) -> Vec<Cookie<'static>> {
    let mut cookies = Vec::new();
    for value in headers.get_all(header::COOKIE) {
        let line = String::from_utf8_lossy(value.as_bytes()).into_owned();
        cookies.extend(Cookie::split_parse(line).flatten());
    }
    cookies
}

impl Browser {
    /// What every link on a page starts with. This is normally the path of the public URL.
    pub fn base(&self) -> &str {
        if self.is_on_application_host {
            self.public_url.as_str()
        } else {
            self.public_url.prefix()
        }
    }

    /// For a page that a gateway shows on an application's host. Its links are absolute, and it
    /// does not set the CSRF cookie on that host.
    pub fn on_application_host(self) -> Self {
        Self { is_on_application_host: true, response_cookies: Vec::new(), ..self }
    }

    /// The console is always in English, and shows Tenantry's name instead of the operator's brand.
    pub fn in_console(self) -> Self {
        Self { locale: Locale::English, brand: Arc::default(), ..self }
    }

    /// The product's logo and name.
    pub fn wordmark(&self) -> Wordmark<'_> {
        Wordmark { browser: self, assets_version: &super::assets::VERSION }
    }

    /// The source of styles and images, for the content security policy.
    pub(super) fn asset_source(&self) -> String {
        if self.is_on_application_host {
            self.public_url.join("/assets/")
        } else {
            "'self'".to_owned()
        }
    }

    /// The absolute URL of one of our routes.
    pub fn url_of(&self, route: &str) -> String {
        self.public_url.join(route)
    }

    /// A description of the browser, such as "Firefox (Linux)". It contains no text from the
    /// request, so it is safe to put in a mail.
    pub fn device_name(&self) -> String {
        let user_agent =
            self.user_agent.as_ref().and_then(|value| value.to_str().ok()).unwrap_or_default();
        let find_in = |names: &[(&str, &'static str)]| {
            names.iter().find(|(marker, _)| user_agent.contains(marker)).map(|(_, name)| *name)
        };
        let browser = find_in(BROWSER_NAMES).unwrap_or("HTTP");
        match find_in(SYSTEM_NAMES) {
            Some(system) => format!("{browser} ({system})"),
            None => browser.to_owned(),
        }
    }

    fn existing_or_new_csrf_token(&mut self) -> String {
        if let Some(token) = self.cookie(CSRF_COOKIE)
            && token.len() == CSRF_TOKEN_CHARS
        {
            return token.to_owned();
        }
        let token = random_token();
        self.set_cookie(CSRF_COOKIE, &token);
        token
    }

    pub fn cookie(&self, name: &str) -> Option<&str> {
        let name = self.prefixed_cookie_name(name);
        self.request_cookies.iter().find(|cookie| cookie.name() == name).map(Cookie::value)
    }

    /// Sets a cookie that lasts until the browser closes.
    pub fn set_cookie(&mut self, name: &str, value: &str) {
        self.response_cookies.push(self.build_cookie(name, value));
    }

    /// Sets a cookie that outlives the browser's session.
    pub fn set_lasting_cookie(&mut self, name: &str, value: &str, lifetime: chrono::TimeDelta) {
        let mut cookie = self.build_cookie(name, value);
        cookie.set_max_age(cookie::time::Duration::seconds(lifetime.num_seconds()));
        self.response_cookies.push(cookie);
    }

    pub fn remove_cookie(&mut self, name: &str) {
        let mut cookie = self.build_cookie(name, "");
        cookie.make_removal();
        self.response_cookies.push(cookie);
    }

    /// Sends the browser to one of our routes.
    pub fn redirect(&self, route: &str) -> Response {
        self.redirect_to_url(&self.public_url.join(route))
    }

    /// Redirects to a route that came from the request, such as a `next` parameter. Anything that
    /// is not a plain path goes to `fallback` instead, which prevents open redirects.
    pub fn return_to(&self, route: &str, fallback: &str) -> Response {
        let is_route = route.starts_with('/') && route.chars().all(|c| c.is_ascii_graphic());
        self.redirect(if is_route { route } else { fallback })
    }

    /// Redirects to an absolute URL, which may be on another site.
    pub fn redirect_to_url(&self, url: &str) -> Response {
        self.add_cookies(Redirect::to(url).into_response())
    }

    pub(super) fn add_cookies(&self, mut response: Response) -> Response {
        for cookie in &self.response_cookies {
            if let Ok(value) = HeaderValue::try_from(cookie.to_string()) {
                response.headers_mut().append(header::SET_COOKIE, value);
            }
        }
        response
    }

    fn build_cookie(&self, name: &str, value: &str) -> Cookie<'static> {
        Cookie::build((self.prefixed_cookie_name(name), value.to_owned()))
            .path(if self.base().is_empty() { "/" } else { self.base() }.to_owned())
            .http_only(true)
            .secure(self.public_url.is_https())
            .same_site(SameSite::Lax)
            .build()
    }

    /// The prefix `__Host-` stops a sibling subdomain from setting our cookie. Browsers allow it
    /// only with the path `/`, so under a path prefix we fall back to `__Secure-`.
    fn prefixed_cookie_name(&self, name: &str) -> String {
        match (self.public_url.is_https(), self.base()) {
            (true, "") => format!("__Host-{name}"),
            (true, _) => format!("__Secure-{name}"),
            (false, _) => name.to_owned(),
        }
    }
}
