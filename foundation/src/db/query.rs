//! Builds a `SELECT` whose conditions depend on the request.
//!
//! All SQL fragments are `&'static str` and all values are bound, so no input can become SQL.

use super::{Arg, Read, Record};
use crate::Result;

pub struct Query {
    sql: String,
    args: Vec<Box<dyn Arg>>,
    has_where: bool,
}

impl Query {
    /// Starts with a `SELECT` that has no `WHERE` clause.
    pub fn new(select: &'static str) -> Self {
        Self { sql: select.to_owned(), args: Vec::new(), has_where: false }
    }

    /// Adds `condition`, with `value` bound to its `?`. Does nothing if `value` is `None`.
    pub fn filter(self, condition: &'static str, value: Option<impl Arg + 'static>) -> Self {
        match value {
            Some(value) => self.and(condition, vec![Box::new(value)]),
            None => self,
        }
    }

    /// Like [`Self::filter`], for a condition with two `?`, such as that of a pagination cursor.
    pub fn filter_pair(
        self,
        condition: &'static str,
        values: Option<(impl Arg + 'static, impl Arg + 'static)>,
    ) -> Self {
        match values {
            Some((first, second)) => self.and(condition, vec![Box::new(first), Box::new(second)]),
            None => self,
        }
    }

    /// Keeps the rows whose `column` is one of `values`.
    pub fn filter_in<T: Arg + Clone + 'static>(self, column: &'static str, values: &[T]) -> Self {
        if values.is_empty() {
            return self.and("FALSE", Vec::new());
        }
        let placeholders = vec!["?"; values.len()].join(", ");
        let args = values.iter().map(|value| Box::new(value.clone()) as Box<dyn Arg>).collect();
        self.and(&format!("{column} IN ({placeholders})"), args)
    }

    /// Adds `ORDER BY` and `LIMIT`. No filter may be added after this.
    pub fn order(mut self, by: &'static str, limit: i64) -> Self {
        self.args.push(Box::new(limit));
        self.sql += &format!(" ORDER BY {by} LIMIT ${}", self.args.len());
        self
    }

    pub async fn all<T: Record>(self, db: &impl Read) -> Result<Vec<T>> {
        let args: Vec<&dyn Arg> = self.args.iter().map(AsRef::as_ref).collect();
        db.all(&self.sql, &args).await
    }

    /// Appends a condition, and replaces each `?` with the next numbered placeholder.
    fn and(mut self, condition: &str, values: Vec<Box<dyn Arg>>) -> Self {
        self.sql += if self.has_where { " AND " } else { " WHERE " };
        self.has_where = true;
        for (index, part) in condition.split('?').enumerate() {
            if index > 0 {
                self.sql += &format!("${}", self.args.len() + index);
            }
            self.sql += part;
        }
        self.args.extend(values);
        self
    }
}

/// A pattern for `LIKE ? ESCAPE '!'` that matches values which start with `text`.
pub fn starting_with(text: &str) -> String {
    text.replace('!', "!!").replace('%', "!%").replace('_', "!_") + "%"
}

/// A pattern for `LIKE ? ESCAPE '!'` that matches values which contain `text`.
pub fn containing(text: &str) -> String {
    format!("%{}", starting_with(text))
}
