//! A browser without scripts: it keeps cookies, follows redirects and fills in forms.

use std::collections::BTreeMap;

use cookie::Cookie;
use reqwest::header::HeaderMap;
use reqwest::{Method, Url};
use scraper::{ElementRef, Html, Selector};

use super::{PASSWORD, assert_contains, http};

#[derive(Clone)]
pub struct Browser {
    http: reqwest::Client,
    pub cookies: BTreeMap<String, String>,
    /// Sent with every request.
    pub extra_headers: Vec<(&'static str, String)>,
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

    pub async fn open(&mut self, url: &str) -> &mut Self {
        let url = Url::options().base_url(Some(&self.url)).parse(url).unwrap();
        self.navigate(Method::GET, url, Vec::new()).await
    }

    pub async fn follow(&mut self, label: &str) -> &mut Self {
        let page = Html::parse_document(&self.html);
        let link = labelled(&page, "a", label).attr("href").unwrap().to_owned();
        self.open(&link).await
    }

    pub async fn sign_in(&mut self, email: &str) -> &mut Self {
        self.submit(&[("email", email), ("password", PASSWORD)]).await
    }

    /// Presses the page's main button.
    pub async fn submit(&mut self, values: &[(&str, &str)]) -> &mut Self {
        self.press("", values).await
    }

    /// Presses the first button with this text, sending its form with `values` on top.
    pub async fn press(&mut self, label: &str, values: &[(&str, &str)]) -> &mut Self {
        let page = Html::parse_document(&self.html);
        let button =
            labelled(&page, if label.is_empty() { "main button" } else { "button" }, label);
        let mut around = button.ancestors().filter_map(ElementRef::wrap);
        let form = around.find(|element| element.value().name() == "form").unwrap();
        let sent = "input:not([type=radio], [type=checkbox]), input[checked]";
        let sent = Selector::parse(sent).unwrap();
        let within = |selector, element: ElementRef<'_>| -> Vec<_> {
            element.select(&Selector::parse(selector).unwrap()).map(|e| e.id()).collect()
        };
        let element = |id| ElementRef::wrap(page.tree.get(id).unwrap()).unwrap();
        let chosen = within("select", form).into_iter().map(element).map(|menu| {
            let options = [within("[selected]", menu), within("option", menu)].concat();
            (menu.attr("name").unwrap(), element(options[0]).attr("value").unwrap_or_default())
        });
        let written = within("textarea", form).into_iter().map(element);
        let fields = (form.select(&sent).chain([button]))
            .filter_map(|input| {
                Some((input.attr("name")?, input.attr("value").unwrap_or_default()))
            })
            .chain(chosen)
            .chain(
                written.map(|area| (area.attr("name").unwrap(), area.text().next().unwrap_or(""))),
            )
            .filter(|(name, _)| values.iter().all(|(given, _)| given != name))
            .chain(values.iter().copied())
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .collect();
        let url =
            self.url.join(button.attr("formaction").or(form.attr("action")).unwrap()).unwrap();
        let method = form.attr("method").unwrap().to_uppercase().parse().unwrap();
        self.navigate(method, url, fields).await
    }

    /// Stops, without a request, at any host but loopback: that is the application.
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
            let jar: Vec<_> = self.cookies.iter().map(|(n, v)| format!("{n}={v}")).collect();
            for (name, value) in [("cookie", jar.join("; "))].iter().chain(&self.extra_headers) {
                request = request.header(*name, value);
            }
            let response = request.header("accept", "text/html").send().await.unwrap();
            (self.status, self.headers) = (response.status().as_u16(), response.headers().clone());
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

    pub fn text(&self) -> String {
        self.texts("body").join(" ")
    }

    /// The text of each element that matches.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let selector = Selector::parse(selector).unwrap();
        Html::parse_document(&self.html).select(&selector).map(words).collect()
    }

    /// The value of the first field with this name.
    pub fn field(&self, name: &str) -> String {
        let (page, selector) = (Html::parse_document(&self.html), format!("[name={name}]"));
        let found = page.select(&Selector::parse(&selector).unwrap()).next();
        found
            .unwrap_or_else(|| panic!("no {name} in: {}", self.text()))
            .attr("value")
            .unwrap()
            .to_owned()
    }

    /// A parameter of the address that the browser is at.
    pub fn query_param(&self, name: &str) -> Option<String> {
        self.url.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
    }

    #[track_caller]
    pub fn expect(&mut self, status: u16, text: &str) -> &mut Self {
        assert_eq!(self.status, status, "at {}: {}", self.url, self.text());
        assert_contains(self.text(), text);
        self
    }
}

fn words(element: ElementRef<'_>) -> String {
    element.text().collect::<String>().split_whitespace().collect::<Vec<_>>().join(" ")
}

fn labelled<'a>(page: &'a Html, selector: &str, label: &str) -> ElementRef<'a> {
    let found =
        page.select(&Selector::parse(selector).unwrap()).find(|e| words(*e).contains(label));
    found.unwrap_or_else(|| panic!("no {selector} {label:?} in: {}", words(page.root_element())))
}
