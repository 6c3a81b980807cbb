//! Keyset pagination: a cursor holds the sort key of the last item, so every page costs the same.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::db::{Arg, Query, Read, Record};
use crate::{DateTime, Error, FieldProblem, Result};

const DEFAULT_LIMIT: u32 = 50;
pub const MAX_LIMIT: u32 = 1000;

#[derive(Clone, Debug, Default, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// How many items to return: 1 to 1000, by default 50.
    #[param(minimum = 1, maximum = 1000)]
    pub limit: Option<u32>,
    /// The `next_cursor` of the previous page.
    pub cursor: Option<String>,
}

/// One page of a list.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Pass this as `cursor` to get the next page. It is null on the last page.
    pub next_cursor: Option<String>,
}

impl Paging {
    pub fn first(limit: u32) -> Self {
        Self { limit: Some(limit), cursor: None }
    }

    /// How many rows to select. This is one more than the limit, to learn whether a page follows.
    pub fn rows_to_fetch(&self) -> Result<i64> {
        match self.limit.unwrap_or(DEFAULT_LIMIT) {
            limit @ 1..=MAX_LIMIT => Ok(i64::from(limit) + 1),
            _ => Err(Error::invalid(
                "limit",
                FieldProblem::OutOfRange { min: 1, max: MAX_LIMIT.into() },
            )),
        }
    }

    /// Decodes the cursor into the sort key of the previous page's last item.
    pub fn after<K: DeserializeOwned>(&self) -> Result<Option<K>> {
        let Some(cursor) = &self.cursor else { return Ok(None) };
        let invalid =
            || Error::invalid("cursor", FieldProblem::other("must be a next_cursor of this list"));
        let json = BASE64_URL_SAFE_NO_PAD.decode(cursor).map_err(|_| invalid())?;
        // A timestamp starts with a sign if its year is negative or has more than four digits.
        // PostgreSQL may fail on such a year, and no cursor that we issue starts with a sign.
        if json.starts_with(b"[\"-") || json.starts_with(b"[\"+") {
            return Err(invalid());
        }
        serde_json::from_slice(&json).map_err(|_| invalid())
    }

    /// Fetches a page of `query`'s rows, in ascending order of `created_at` and `id`.
    pub async fn oldest_first<T: Record, Id>(
        &self,
        db: &impl Read,
        query: Query,
        key: fn(&T) -> (DateTime, Id),
    ) -> Result<Page<T>>
    where
        Id: Arg + Serialize + DeserializeOwned + 'static,
    {
        self.by_age(db, query, key, "(created_at, id) > (?, ?)", "created_at, id").await
    }

    /// Fetches a page of `query`'s rows, in descending order of `created_at` and `id`.
    pub async fn newest_first<T: Record, Id>(
        &self,
        db: &impl Read,
        query: Query,
        key: fn(&T) -> (DateTime, Id),
    ) -> Result<Page<T>>
    where
        Id: Arg + Serialize + DeserializeOwned + 'static,
    {
        self.by_age(db, query, key, "(created_at, id) < (?, ?)", "created_at DESC, id DESC").await
    }

    async fn by_age<T: Record, Id: Arg + Serialize + DeserializeOwned + 'static>(
        &self,
        db: &impl Read,
        query: Query,
        key: fn(&T) -> (DateTime, Id),
        after_cursor: &'static str,
        order: &'static str,
    ) -> Result<Page<T>> {
        let query = query.filter_pair(after_cursor, self.after::<(DateTime, Id)>()?);
        let query = query.order(order, self.rows_to_fetch()?);
        self.page(query.all(db).await?, key)
    }

    /// Takes a page from a short list that is in memory, after sorting it by `key`.
    pub fn slice<T, K>(&self, mut all: Vec<T>, key: fn(&T) -> K) -> Result<Page<T>>
    where
        K: Serialize + DeserializeOwned + Ord,
    {
        // This call only validates the limit.
        self.rows_to_fetch()?;
        let after = self.after::<K>()?;
        all.sort_by_key(key);
        all.retain(|item| Some(key(item)) > after);
        self.page(all, key)
    }

    /// Makes a page from rows that were selected with [`Self::rows_to_fetch`] as their limit.
    pub fn page<T, K: Serialize>(&self, mut items: Vec<T>, key: fn(&T) -> K) -> Result<Page<T>> {
        let limit = self.limit.unwrap_or(DEFAULT_LIMIT) as usize;
        let has_more = items.len() > limit;
        items.truncate(limit);
        let next_cursor = match items.last() {
            Some(last) if has_more => {
                Some(crate::secrets::base64url(serde_json::to_vec(&key(last))?))
            }
            _ => None,
        };
        Ok(Page { items, next_cursor })
    }
}

impl<T> Page<T> {
    /// A list that always fits on one page.
    pub fn single(items: Vec<T>) -> Self {
        Self { items, next_cursor: None }
    }

    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Page<U> {
        Page { items: self.items.into_iter().map(convert).collect(), next_cursor: self.next_cursor }
    }
}
