//! All that the store asks of RADOS.

use std::ffi::CStr;
use std::io;
use std::ops::Range;

/// One connection.
pub trait Cluster: Send + Sync {
    /// What tells the cluster from any other.
    fn id(&self) -> io::Result<String>;

    /// What tells this connection from any other.
    fn address(&self) -> io::Result<String>;

    /// An OSD that has served a later call of this connection refuses that one's.
    fn blocklist(&self, address: &str, seconds: u32) -> io::Result<()>;

    fn namespace(&self, pool: &str, name: &str) -> io::Result<Box<dyn Namespace>>;
}

/// Some of a pool's objects.
pub trait Namespace: Send + Sync {
    /// Returns how many bytes the object has there.
    fn read(&self, object: &str, offset: u64, out: &mut [u8]) -> io::Result<usize>;

    /// Returns its length. It fails with ENODATA if it is absent, and ERANGE if it is too long.
    fn attribute(&self, object: &str, name: &CStr, out: &mut [u8]) -> io::Result<usize>;

    /// An object's keys that begin with `prefix`, and their values.
    fn keys(&self, object: &str, prefix: &str) -> io::Result<Vec<(String, Vec<u8>)>>;

    /// Begins a change. Those of one object take effect in the order that they begin.
    fn change(&self, object: &str, steps: &[Step<'_>]) -> io::Result<Box<dyn Completion>>;
}

/// A change that is under way. It goes on if this is dropped.
pub trait Completion: Send + Sync {
    fn has_ended(&self) -> bool;

    /// Returns once the change is durable on every replica.
    fn wait(&self) -> io::Result<()>;
}

/// The steps of one change happen together or not at all. A full pool takes all but `Grow`.
#[derive(Clone)]
pub enum Step<'a> {
    Create,
    MustExist,
    Write(u64, &'a [u8]),
    Zero(Range<u64>),
    /// Cuts the object to no length.
    Empty,
    /// Adds a byte to it.
    Grow,
    Remove,
    SetAttribute(&'a CStr, &'a [u8]),
    /// Fails with ECANCELED unless the key has this value. One that is absent has none.
    ExpectKey(&'a str, &'a [u8]),
    SetKey(&'a str, &'a [u8]),
    RemoveKey(&'a str),
}
