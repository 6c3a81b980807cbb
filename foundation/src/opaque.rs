//! A box that hides the type of its contents from the compiler's `Send` and `Sync` checks.
//!
//! This module exists only to shorten the build. To prove that a future is `Send`, rustc visits
//! every type that the future holds and every future that it awaits, recursively. It does that
//! again for each `async_trait` method, and about 16 times for each axum handler. Nearly all of our
//! futures hold a [`Context`](crate::Context), which leads to the internals of sqlx, reqwest and
//! rustls. Without a barrier, those proofs take almost half of the time to compile our crates.
//!
//! A trait object is such a barrier, because it is `Send` by declaration. There are two kinds:
//!
//! - A large third-party value that many futures hold goes into an [`Opaque`].
//! - A function that many handlers await returns a `BoxFuture`, as [`Db::begin`] does.
//!
//! [`Db::begin`]: crate::db::Db::begin

use std::ops::{Deref, DerefMut};

/// Owns a `T`, like a `Box<T>`. Each access costs a virtual call.
pub struct Opaque<T>(Box<dyn Holder<T>>);

impl<T: Send + Sync + 'static> Opaque<T> {
    pub fn new(value: T) -> Self {
        Self(Box::new(value))
    }

    pub fn into_inner(self) -> T {
        Holder::<T>::into_inner(self.0)
    }
}

impl<T: Default + Send + Sync + 'static> Default for Opaque<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> Deref for Opaque<T> {
    type Target = T;

    fn deref(&self) -> &T {
        Holder::<T>::get(&*self.0)
    }
}

impl<T> DerefMut for Opaque<T> {
    fn deref_mut(&mut self) -> &mut T {
        Holder::<T>::get_mut(&mut *self.0)
    }
}

trait Holder<T>: Send + Sync {
    fn get(&self) -> &T;
    fn get_mut(&mut self) -> &mut T;
    fn into_inner(self: Box<Self>) -> T;
}

impl<T: Send + Sync> Holder<T> for T {
    fn get(&self) -> &T {
        self
    }

    fn get_mut(&mut self) -> &mut T {
        self
    }

    fn into_inner(self: Box<Self>) -> T {
        *self
    }
}
