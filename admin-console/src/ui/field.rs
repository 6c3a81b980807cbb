//! A form's fields: inputs, text areas, checkboxes and menus, and the hidden fields.

use std::fmt::Display;

use askama::Template;
use askama::filters::HtmlSafe;
use foundation::i18n::{Message, Translate};

use super::PageContext;

#[derive(PartialEq)]
enum Control {
    /// An `<input>` with this `type`.
    Input(&'static str),
    TextArea,
    Checkbox,
    /// A `<select>`, with the value and the label of each option.
    Select(Vec<(String, String)>),
}

/// A labelled control with its hint or its error. After an error it shows what was typed.
#[derive(Template)]
#[template(path = "ui/field.html")]
pub struct Field<'a> {
    page: &'a PageContext,
    name: String,
    /// The path by which an operation's error names this field.
    error_path: String,
    /// The action of the form that contains this field.
    form_action: String,
    label: String,
    hint: String,
    value: String,
    control: Control,
    autocomplete: &'static str,
    is_required: bool,
    /// Whether the label says "optional".
    is_optional: bool,
    /// Whether the field filters a list. Its value then comes from the query string, and its label
    /// is for screen readers only.
    is_filter: bool,
}

impl Field<'_> {
    /// Sets the path by which errors name this field, if that is not the field's own name.
    pub fn error_path(self, path: impl Display) -> Self {
        Self { error_path: path.to_string(), ..self }
    }

    pub fn hint(self, hint: impl Translate) -> Self {
        let hint = self.page.t(hint);
        self.translated_hint(hint)
    }

    pub fn translated_hint(self, hint: String) -> Self {
        Self { hint, ..self }
    }

    pub fn value(self, value: impl Display) -> Self {
        Self { value: value.to_string(), ..self }
    }

    pub fn optional_value(self, value: &Option<impl Display>) -> Self {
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

    pub fn input_type(self, input_type: &'static str) -> Self {
        Self { control: Control::Input(input_type), ..self }
    }

    pub fn textarea(self) -> Self {
        Self { control: Control::TextArea, ..self }
    }

    /// Makes the field a checkbox, which is checked if the field's value is `true`.
    pub fn checkbox(self) -> Self {
        Self { control: Control::Checkbox, ..self }
    }

    /// Makes the field a menu, and adds an option to it.
    pub fn choice(self, value: impl Display, label: impl Translate) -> Self {
        let label = self.page.t(label);
        self.add_option(value.to_string(), label)
    }

    /// Makes the field a menu, and adds options that show their values as their labels.
    pub fn choices(mut self, values: impl IntoIterator<Item = impl Display>) -> Self {
        for value in values {
            self = self.add_option(value.to_string(), value.to_string());
        }
        self
    }

    fn add_option(mut self, value: String, label: String) -> Self {
        match &mut self.control {
            Control::Select(options) => options.push((value, label)),
            other => *other = Control::Select(vec![(value, label)]),
        }
        self
    }

    fn displayed_value(&self) -> &str {
        if self.control == Control::Input("password") {
            ""
        } else if self.is_filter {
            self.page.query.text(&self.name)
        } else if self.page.has_form_to_correct() && self.page.action() == self.form_action {
            self.page.form.text(&self.name)
        } else {
            &self.value
        }
    }

    fn error(&self) -> Option<String> {
        if self.is_filter { None } else { self.page.field_error(&self.error_path, &self.label) }
    }

    /// A filter shows its label as a placeholder instead, but a date input cannot have one.
    fn hides_label(&self) -> bool {
        self.is_filter && self.control != Control::Input("date")
    }

    /// The element's id. A filter may have the same name as a field of a form on the same page.
    fn id(&self) -> String {
        if self.is_filter { format!("filter-{}", self.name) } else { self.name.clone() }
    }
}

/// The fields that every form posts: the CSRF token, the submission id and the action.
#[derive(Template)]
#[template(path = "ui/hidden.html")]
pub struct HiddenFields<'a> {
    page: &'a PageContext,
    action: &'a str,
}

impl HtmlSafe for Field<'_> {}
impl HtmlSafe for HiddenFields<'_> {}

impl PageContext {
    /// Renders a form's hidden fields. The fields that are made after this belong to that form.
    pub fn start_form<'a>(&'a self, action: &'a str) -> HiddenFields<'a> {
        *self.current_form() = action.to_owned();
        HiddenFields { page: self, action }
    }

    pub fn field(&self, name: impl Display, label: impl Translate) -> Field<'_> {
        Field {
            page: self,
            name: name.to_string(),
            error_path: name.to_string(),
            form_action: self.current_form().clone(),
            label: self.t(label),
            hint: String::new(),
            value: String::new(),
            control: Control::Input("text"),
            autocomplete: "off",
            is_required: false,
            is_optional: false,
            is_filter: false,
        }
    }

    /// A field that filters a list through the query string.
    pub fn filter_field(&self, name: &str, label: impl Translate) -> Field<'_> {
        Field { is_filter: true, ..self.field(name, label).input_type("search") }
    }

    /// Whether the query string has anything in it besides paging.
    pub fn is_filtered(&self) -> bool {
        !self.query.without("cursor").without("limit").encode().is_empty()
    }
}
