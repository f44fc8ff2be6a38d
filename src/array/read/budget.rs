//! A bound on the memory that many requests hold at once.

use parking_lot::{Condvar, Mutex};

use crate::base::{Error, Result, Wait};

pub struct Budget {
    total: usize,
    free: Mutex<usize>,
    returned: Condvar,
}

pub struct Share<'a>(&'a Budget, usize);

impl Budget {
    pub fn new(total: usize) -> Self {
        Self { total, free: total.into(), returned: Condvar::new() }
    }

    /// A request for more than the whole budget gets it all.
    pub fn take(&self, amount: usize, wait: Wait) -> Result<Share<'_>> {
        let amount = amount.min(self.total);
        let mut free = self.free.lock();
        while *free < amount {
            if wait == Wait::No {
                return Err(Error::WouldWait);
            }
            self.returned.wait(&mut free);
        }
        *free -= amount;
        Ok(Share(self, amount))
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        *self.0.free.lock() += self.1;
        self.0.returned.notify_all();
    }
}
