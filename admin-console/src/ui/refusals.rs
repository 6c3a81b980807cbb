//! Writes an operation's error for a page.

use foundation::i18n::Message;

use super::Sheet;

impl Sheet {
    pub fn field_error(&self, field: &str, label: &str) -> Option<String> {
        let error = self.refusal.as_ref().filter(|_| self.is_retyping())?;
        let problem = &error.invalid_fields.iter().find(|invalid| invalid.field == field)?.problem;
        let is_verbatim = self.is_console || (field == "file" && self.is_english());
        Some(if is_verbatim { format!("{label} {problem}.") } else { self.reason(problem.clone()) })
    }

    pub fn reason(&self, problem: impl Into<foundation::FieldProblem>) -> String {
        self.browser.locale.t(problem.into())
    }

    /// What stands above the page. `is_marked` says that a field shows the cause.
    pub fn refusal_text(&self, is_marked: bool) -> Option<String> {
        let error = self.refusal.as_ref()?;
        Some(if is_marked {
            self.browser.locale.t(Message::RefusedMarked)
        } else if self.is_console {
            error.detail.clone()
        } else {
            self.browser.locale.t(error)
        })
    }
}
