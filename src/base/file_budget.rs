//! The files that the process may have open, which the libraries and the clients share.
//!
//! The libraries use what the clients do not, less a margin, and close discs as clients connect. New
//! clients may take half of that margin meanwhile. The other half is for files that nobody counts, such as
//! those of commands, receipts and the battery.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// A connection's socket, and the descriptor through which others watch and end it.
const CLIENT_FILES: usize = 2;
const MAX_MARGIN: usize = 384;

pub struct FileBudget {
    limit: usize,
    of_libraries: AtomicUsize,
    of_clients: AtomicUsize,
}

/// Counts a client's files until it is dropped.
pub struct ClientFiles(Arc<FileBudget>);

impl FileBudget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, of_libraries: 0.into(), of_clients: 0.into() })
    }

    /// For a server without libraries.
    pub fn unlimited() -> Arc<Self> {
        Self::new(usize::MAX)
    }

    /// What the libraries should keep within.
    pub fn for_libraries(&self) -> usize {
        self.limit.saturating_sub(self.of_clients() + self.margin())
    }

    fn margin(&self) -> usize {
        (self.limit / 4).min(MAX_MARGIN)
    }

    /// They have so many open, or must be able to.
    pub fn note_libraries(&self, files: usize) {
        self.of_libraries.store(files, Relaxed);
    }

    pub fn of_clients(&self) -> usize {
        self.of_clients.load(Relaxed)
    }

    pub fn count_client(self: &Arc<Self>) -> ClientFiles {
        self.of_clients.fetch_add(CLIENT_FILES, Relaxed);
        ClientFiles(self.clone())
    }

    /// There is always room for the first.
    pub fn has_room_for_client(&self) -> bool {
        let clients = self.of_clients();
        clients == 0 || self.of_libraries.load(Relaxed) + clients + self.margin() / 2 <= self.limit
    }
}

impl Drop for ClientFiles {
    fn drop(&mut self) {
        self.0.of_clients.fetch_sub(CLIENT_FILES, Relaxed);
    }
}
