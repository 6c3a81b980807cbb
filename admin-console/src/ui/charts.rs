//! Charts as inline SVG, which needs no script and no inline style.

use askama::Template;
use askama::filters::HtmlSafe;

/// A value for each day.
#[derive(Template)]
#[template(path = "ui/columns.html")]
pub struct Columns<'a> {
    pub title: &'a str,
    pub days: &'a [(String, i64)],
}

impl Columns<'_> {
    /// Even, so that the middle line stands for a whole number.
    fn top(&self) -> i64 {
        (self.days.iter().map(|(_, count)| *count).max().unwrap_or(0).max(1) + 1) / 2 * 2
    }

    fn height(&self, count: &i64) -> i64 {
        (count * 100 / self.top()).max(i64::from(*count > 0))
    }
}

/// A strong bar over a faint one, as shares of a whole. The figures stand beside it in text.
#[derive(Template)]
#[template(path = "ui/bar.html")]
pub struct Bar {
    strong: i64,
    faint: i64,
}

impl Bar {
    pub fn new(strong: i64, faint: i64, whole: i64) -> Self {
        let percent = |part: i64| (part * 100 / whole.max(1)).clamp(i64::from(part > 0), 100);
        Self { strong: percent(strong), faint: percent(faint) }
    }
}

impl HtmlSafe for Columns<'_> {}
impl HtmlSafe for Bar {}
