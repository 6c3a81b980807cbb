//! Charts as inline SVG. The content security policy allows no inline scripts or styles.

use askama::Template;
use askama::filters::HtmlSafe;

/// A chart with one column for each day.
#[derive(Template)]
#[template(path = "ui/columns.html")]
pub struct ColumnChart<'a> {
    pub title: &'a str,
    /// The label and the count of each day.
    pub days: &'a [(String, i64)],
}

impl ColumnChart<'_> {
    /// The top of the axis. It is even, so that the middle grid line is at a whole number.
    fn axis_max(&self) -> i64 {
        let largest = self.days.iter().map(|(_, count)| *count).max().unwrap_or(0).max(1);
        largest + largest % 2
    }

    fn height(&self, count: &i64) -> i64 {
        visible_percent(*count, self.axis_max())
    }
}

/// A horizontal bar in a strong colour, drawn over a longer bar in a faint colour. It is hidden
/// from screen readers, so the page must give the numbers as text too.
#[derive(Template)]
#[template(path = "ui/bar.html")]
pub struct Bar {
    strong_percent: i64,
    faint_percent: i64,
}

impl Bar {
    pub fn new(strong: i64, faint: i64, total: i64) -> Self {
        Self {
            strong_percent: visible_percent(strong, total),
            faint_percent: visible_percent(faint, total),
        }
    }
}

/// `part` as a percentage of `total`. Any part above zero gets at least 1, so that it can be seen.
fn visible_percent(part: i64, total: i64) -> i64 {
    let least = i64::from(part > 0);
    (part * 100 / total.max(1)).clamp(least, 100)
}

impl HtmlSafe for ColumnChart<'_> {}
impl HtmlSafe for Bar {}
