//! A browser without JavaScript: it keeps cookies, follows redirects and submits forms.

use std::collections::BTreeMap;

use cookie::Cookie;
use reqwest::header::HeaderMap;
use reqwest::{Method, Url};
use scraper::{ElementRef, Html, Selector};

use super::{PASSWORD, assert_contains, http};

/// Holds the cookies and the current page. A clone acts like a second tab with copied cookies.
#[derive(Clone)]
pub struct Browser {
    http: reqwest::Client,
    pub cookies: BTreeMap<String, String>,
    /// Headers that are sent with every request.
    pub extra_headers: Vec<(&'static str, String)>,
    /// The current page's URL, after redirects.
    pub url: Url,
    pub status: u16,
    pub headers: HeaderMap,
    pub html: String,
}

impl Browser {
    pub fn new() -> Self {
        Self {
            http: http(),
            cookies: BTreeMap::new(),
            extra_headers: Vec::new(),
            url: "about:blank".parse().unwrap(),
            status: 0,
            headers: HeaderMap::new(),
            html: String::new(),
        }
    }

    /// Opens a URL, which may be relative to the current page.
    pub async fn open(&mut self, url: &str) -> &mut Self {
        let url = Url::options().base_url(Some(&self.url)).parse(url).unwrap();
        self.navigate(Method::GET, url, Vec::new()).await
    }

    /// Follows the first link whose text contains `label`.
    pub async fn follow(&mut self, label: &str) -> &mut Self {
        let page = Html::parse_document(&self.html);
        let link = find_by_text(&page, "a", label).attr("href").unwrap().to_owned();
        self.open(&link).await
    }

    /// Submits the sign-in form with this email and [`PASSWORD`].
    pub async fn sign_in(&mut self, email: &str) -> &mut Self {
        self.submit(&[("email", email), ("password", PASSWORD)]).await
    }

    /// Presses the first button in the page's `main` element.
    pub async fn submit(&mut self, values: &[(&str, &str)]) -> &mut Self {
        self.press("", values).await
    }

    /// Presses the first button whose text contains `label`. `values` replace or add form fields.
    pub async fn press(&mut self, label: &str, values: &[(&str, &str)]) -> &mut Self {
        let page = Html::parse_document(&self.html);
        let button =
            find_by_text(&page, if label.is_empty() { "main button" } else { "button" }, label);
        let mut ancestors = button.ancestors().filter_map(ElementRef::wrap);
        let form = ancestors.find(|element| element.value().name() == "form").unwrap();

        let mut fields = default_fields(form, button);
        fields.retain(|(name, _)| values.iter().all(|(given, _)| given != name));
        fields.extend(values.iter().copied());
        let fields =
            fields.into_iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect();

        let url =
            self.url.join(button.attr("formaction").or(form.attr("action")).unwrap()).unwrap();
        let method = form.attr("method").unwrap().to_uppercase().parse().unwrap();
        self.navigate(method, url, fields).await
    }

    /// Sends a request and follows its redirects.
    ///
    /// A redirect to a host other than loopback is not requested. That host stands for the
    /// customer's application, and the test reads the URL from [`Self::url`].
    pub async fn navigate(
        &mut self,
        method: Method,
        url: Url,
        fields: Vec<(String, String)>,
    ) -> &mut Self {
        let mut request = match method {
            Method::GET if fields.is_empty() => self.http.get(url.clone()),
            Method::GET => self.http.get(url.clone()).query(&fields),
            _ => self.http.post(url.clone()).form(&fields),
        };
        self.url = url;

        for _ in 0..10 {
            let host = self.url.host_str().unwrap_or_default();
            if host != "127.0.0.1" && host.rsplit('.').next() != Some("localhost") {
                return self;
            }
            let cookies: Vec<_> =
                self.cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
            for (name, value) in [("cookie", cookies.join("; "))].iter().chain(&self.extra_headers)
            {
                request = request.header(*name, value);
            }
            let response = request.header("accept", "text/html").send().await.unwrap();
            self.status = response.status().as_u16();
            self.headers = response.headers().clone();
            self.html = response.text().await.unwrap();
            for line in self.headers.get_all("set-cookie") {
                let cookie = Cookie::parse(line.to_str().unwrap()).unwrap();
                self.cookies.insert(cookie.name().to_owned(), cookie.value().to_owned());
            }
            let Some(location) = self.headers.get("location") else { return self };
            self.url = self.url.join(location.to_str().unwrap()).unwrap();
            request = self.http.get(self.url.clone());
        }
        panic!("too many redirects, the last to {}", self.url);
    }

    /// The text of the whole page.
    pub fn text(&self) -> String {
        self.texts("body").join(" ")
    }

    /// The text of each element that matches the CSS selector.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let selector = Selector::parse(selector).unwrap();
        Html::parse_document(&self.html).select(&selector).map(visible_text).collect()
    }

    /// The value of the first field with this name.
    pub fn field(&self, name: &str) -> String {
        let page = Html::parse_document(&self.html);
        let selector = format!("[name={name}]");
        let found = page.select(&Selector::parse(&selector).unwrap()).next();
        found
            .unwrap_or_else(|| panic!("no {name} in: {}", self.text()))
            .attr("value")
            .unwrap()
            .to_owned()
    }

    /// A query parameter of the current URL.
    pub fn query_param(&self, name: &str) -> Option<String> {
        self.url.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
    }

    /// Asserts the status, and that the page contains `text`.
    #[track_caller]
    pub fn expect(&mut self, status: u16, text: &str) -> &mut Self {
        assert_eq!(self.status, status, "at {}: {}", self.url, self.text());
        assert_contains(self.text(), text);
        self
    }
}

/// The fields that a real browser would send if the user pressed `button` and changed nothing.
fn default_fields<'a>(form: ElementRef<'a>, button: ElementRef<'a>) -> Vec<(&'a str, &'a str)> {
    let mut fields = Vec::new();

    let mut inputs = select(form, "input:not([type=radio], [type=checkbox]), input[checked]");
    inputs.push(button);
    for input in inputs {
        if let Some(name) = input.attr("name") {
            fields.push((name, input.attr("value").unwrap_or_default()));
        }
    }

    for menu in select(form, "select") {
        // Without a selected option, a browser sends the first one.
        let options = [select(menu, "[selected]"), select(menu, "option")].concat();
        fields.push((menu.attr("name").unwrap(), options[0].attr("value").unwrap_or_default()));
    }

    for area in select(form, "textarea") {
        fields.push((area.attr("name").unwrap(), area.text().next().unwrap_or_default()));
    }
    fields
}

fn select<'a>(parent: ElementRef<'a>, selector: &str) -> Vec<ElementRef<'a>> {
    parent.select(&Selector::parse(selector).unwrap()).collect()
}

/// An element's text, with each run of whitespace reduced to one space.
fn visible_text(element: ElementRef<'_>) -> String {
    element.text().collect::<String>().split_whitespace().collect::<Vec<_>>().join(" ")
}

fn find_by_text<'a>(page: &'a Html, selector: &str, label: &str) -> ElementRef<'a> {
    let found =
        page.select(&Selector::parse(selector).unwrap()).find(|e| visible_text(*e).contains(label));
    found.unwrap_or_else(|| {
        panic!("no {selector} {label:?} in: {}", visible_text(page.root_element()))
    })
}
