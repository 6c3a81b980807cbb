//! A `SELECT` whose conditions depend on the request. Its SQL is static; values are bound.

use super::{Arg, Read, Record};
use crate::Result;

pub struct Query {
    sql: String,
    args: Vec<Box<dyn Arg>>,
    has_where: bool,
}

impl Query {
    pub fn new(select: &'static str) -> Self {
        Self { sql: select.to_owned(), args: Vec::new(), has_where: false }
    }

    /// Adds `condition`, with `value` for its `?`, if there is a value.
    pub fn filter(self, condition: &'static str, value: Option<impl Arg + 'static>) -> Self {
        match value {
            Some(value) => self.and(condition, vec![Box::new(value)]),
            None => self,
        }
    }

    /// [`Self::filter`] for a condition with two `?`, such as a page's key.
    pub fn filter_pair(
        self,
        condition: &'static str,
        values: Option<(impl Arg + 'static, impl Arg + 'static)>,
    ) -> Self {
        match values {
            Some((a, b)) => self.and(condition, vec![Box::new(a), Box::new(b)]),
            None => self,
        }
    }

    /// Keeps the rows whose `column` is one of `values`.
    pub fn among<T: Arg + Clone + 'static>(self, column: &'static str, values: &[T]) -> Self {
        if values.is_empty() {
            return self.and("FALSE", Vec::new());
        }
        let condition = format!("{column} IN ({})", vec!["?"; values.len()].join(", "));
        self.and(&condition, values.iter().map(|v| Box::new(v.clone()) as Box<dyn Arg>).collect())
    }

    /// Ends the query.
    pub fn order(mut self, by: &'static str, limit: i64) -> Self {
        self.args.push(Box::new(limit));
        self.sql += &format!(" ORDER BY {by} LIMIT ${}", self.args.len());
        self
    }

    pub async fn all<T: Record>(self, db: &impl Read) -> Result<Vec<T>> {
        let args: Vec<&dyn Arg> = self.args.iter().map(AsRef::as_ref).collect();
        db.all(&self.sql, &args).await
    }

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

/// A pattern for `LIKE ? ESCAPE '!'`.
pub fn starting_with(text: &str) -> String {
    text.replace('!', "!!").replace('%', "!%").replace('_', "!_") + "%"
}

/// A pattern for `LIKE ? ESCAPE '!'`.
pub fn containing(text: &str) -> String {
    format!("%{}", starting_with(text))
}
