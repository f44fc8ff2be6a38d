//! Something that is read from the discs when it is first wanted.

use std::sync::OnceLock;

use parking_lot::Mutex;

use crate::base::{Error, Result, Wait};

pub struct Lazy<T> {
    value: OnceLock<T>,
    loading: Mutex<()>,
}

impl<T> Default for Lazy<T> {
    fn default() -> Self {
        Self { value: OnceLock::new(), loading: Mutex::default() }
    }
}

impl<T> Lazy<T> {
    /// A load that fails is tried again by the next caller.
    pub fn get(&self, wait: Wait, load: impl FnOnce() -> Result<T>) -> Result<&T> {
        let _loading =
            (self.value.get().is_none() && wait == Wait::Yes).then(|| self.loading.lock());
        match (self.value.get(), wait) {
            (Some(value), _) => Ok(value),
            (None, Wait::No) => Err(Error::WouldWait),
            (None, Wait::Yes) => load().map(|value| self.value.get_or_init(|| value)),
        }
    }
}
