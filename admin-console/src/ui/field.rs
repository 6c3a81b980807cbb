//! Fields, buttons and the links between a list's pages.

use std::fmt::Display;

use askama::Template;
use askama::filters::HtmlSafe;

use super::Sheet;

#[derive(PartialEq)]
enum Shape {
    /// An `<input>` of this type.
    Line(&'static str),
    Area,
    Tick,
    /// Values and their labels.
    Menu(Vec<(String, String)>),
}

/// A labelled input with its hint or error. After a refusal it holds what was typed.
#[derive(Template)]
#[template(path = "ui/field.html")]
pub struct Field<'a> {
    sheet: &'a Sheet,
    name: String,
    /// What an error calls it.
    known_as: String,
    /// The action of the form that it is in.
    form: String,
    label: String,
    hint: String,
    value: String,
    shape: Shape,
    autocomplete: &'static str,
    is_required: bool,
    is_optional: bool,
    /// Part of a toolbar, where the label is for screen readers only.
    is_filter: bool,
}

impl Field<'_> {
    /// Its name in errors, where that differs.
    pub fn known_as(self, name: impl Display) -> Self {
        Self { known_as: name.to_string(), ..self }
    }

    pub fn hint(self, key: impl AsRef<str>) -> Self {
        let hint = self.sheet.t(key);
        self.note(hint)
    }

    /// A hint that is in words already.
    pub fn note(self, text: impl Display) -> Self {
        Self { hint: text.to_string(), ..self }
    }

    pub fn value(self, value: impl Display) -> Self {
        Self { value: value.to_string(), ..self }
    }

    pub fn value_if(self, value: &Option<impl Display>) -> Self {
        self.value(value.as_ref().map(ToString::to_string).unwrap_or_default())
    }

    pub fn required(self) -> Self {
        Self { is_required: true, ..self }
    }

    pub fn optional(self) -> Self {
        Self { is_optional: true, ..self }
    }

    pub fn autocomplete(self, autocomplete: &'static str) -> Self {
        Self { autocomplete, ..self }
    }

    pub fn kind(self, kind: &'static str) -> Self {
        Self { shape: Shape::Line(kind), ..self }
    }

    pub fn area(self) -> Self {
        Self { shape: Shape::Area, ..self }
    }

    /// Ticked if its value is `true`.
    pub fn tick(self) -> Self {
        Self { shape: Shape::Tick, ..self }
    }

    /// Makes it a menu, with one more choice.
    pub fn choice(self, value: impl Display, key: impl AsRef<str>) -> Self {
        let label = self.sheet.t(key);
        self.push(value.to_string(), label)
    }

    /// Makes it a menu, with more choices that are their own labels.
    pub fn choices(self, all: impl IntoIterator<Item = impl Display>) -> Self {
        all.into_iter().fold(self, |menu, one| menu.push(one.to_string(), one.to_string()))
    }

    fn push(self, value: String, label: String) -> Self {
        let mut choices = if let Shape::Menu(choices) = self.shape { choices } else { Vec::new() };
        choices.push((value, label));
        Self { shape: Shape::Menu(choices), ..self }
    }

    fn shown(&self) -> &str {
        match self.shape {
            Shape::Line("password") => "",
            _ if self.is_filter => self.sheet.query.text(&self.name),
            _ if self.sheet.is_retyping() && self.sheet.action() == self.form => {
                self.sheet.posted.text(&self.name)
            }
            _ => &self.value,
        }
    }

    fn error(&self) -> Option<String> {
        self.sheet.field_error(&self.known_as, &self.label).filter(|_| !self.is_filter)
    }

    fn id(&self) -> String {
        if self.is_filter { format!("filter-{}", self.name) } else { self.name.clone() }
    }
}

/// A form that is one button. Support staff do not see it.
#[derive(Template)]
#[template(path = "ui/button.html")]
pub struct Button<'a> {
    sheet: &'a Sheet,
    action: &'a str,
    id: String,
    label: String,
    class: &'static str,
    question: Option<String>,
}

impl Button<'_> {
    pub fn class(self, class: &'static str) -> Self {
        Self { class, ..self }
    }

    /// Asks first. The message takes `$name`, and the console's own words take `{}`.
    pub fn confirm(self, key: &str, name: impl Display) -> Self {
        let question = match key.starts_with(char::is_uppercase) {
            true => key.replace("{}", &name.to_string()),
            false => self.sheet.with(key, "name", name),
        };
        self.ask(question)
    }

    /// Asks this question first.
    pub fn ask(self, question: String) -> Self {
        Self { question: Some(question), ..self }
    }
}

/// The fields that each posted form carries.
#[derive(Template)]
#[template(path = "ui/hidden.html")]
pub struct Hidden<'a> {
    sheet: &'a Sheet,
    action: &'a str,
}

#[derive(Template)]
#[template(path = "ui/pager.html")]
pub struct Pager<'a> {
    sheet: &'a Sheet,
    first: Option<String>,
    next: Option<String>,
}

impl HtmlSafe for Field<'_> {}
impl HtmlSafe for Button<'_> {}
impl HtmlSafe for Hidden<'_> {}
impl HtmlSafe for Pager<'_> {}

impl Sheet {
    pub fn field(&self, name: impl Display, label: impl AsRef<str>) -> Field<'_> {
        Field {
            sheet: self,
            name: name.to_string(),
            known_as: name.to_string(),
            form: self.open_form().clone(),
            label: self.t(label),
            hint: String::new(),
            value: String::new(),
            shape: Shape::Line("text"),
            autocomplete: "off",
            is_required: false,
            is_optional: false,
            is_filter: false,
        }
    }

    /// A field of the query string.
    pub fn sieve(&self, name: &str, label: &str) -> Field<'_> {
        Field { is_filter: true, ..self.field(name, label).kind("search") }
    }

    /// Whether the query string narrows the list.
    pub fn is_filtered(&self) -> bool {
        !self.query.with("cursor", "").with("limit", "").encode().is_empty()
    }

    pub fn button<'a>(&'a self, action: &'a str, id: impl Display, label: &str) -> Button<'a> {
        let (id, label) = (id.to_string(), self.t(label));
        Button { sheet: self, action, id, label, class: "link", question: None }
    }

    /// Starts a form: the fields that follow belong to it.
    pub fn hidden<'a>(&'a self, action: &'a str) -> Hidden<'a> {
        action.clone_into(&mut self.open_form());
        Hidden { sheet: self, action }
    }

    pub fn pager(&self, next_cursor: &Option<String>) -> Pager<'_> {
        let at = |cursor: &str| self.with_query(&self.query.with("cursor", cursor));
        let first = self.query.has("cursor").then(|| at(""));
        Pager { sheet: self, first, next: next_cursor.as_deref().map(at) }
    }
}
