//! A library's files by name. The names are keys of one object, so each change of them is atomic,
//! and durable when it returns. Its holder keeps them in memory too.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};

use super::cache::Cache;
use super::cluster::Step;
use super::file::RadosFile;
use super::lease::{DIRECTORY, Lease};
use super::objects::Inode;
use super::open_file::{Common, OpenFile};
use super::room::PoolRoom;

const FILE: &str = "file/";
/// A file that has been removed, until its objects are too.
const TRASH: &str = "trash/";

pub struct Directory {
    common: Arc<Common>,
    names: RwLock<BTreeMap<String, Inode>>,
    /// By id. Locked throughout any change of the names.
    open: Mutex<HashMap<u64, Weak<OpenFile>>>,
}

/// One that is damaged counts as absent, so that its file is made again.
fn entries(lease: &Lease, prefix: &str) -> io::Result<BTreeMap<String, Inode>> {
    let entry = |(key, value): (String, Vec<u8>)| {
        Some((key.strip_prefix(prefix)?.to_owned(), Inode::decode(&value)?))
    };
    let keys = lease.explain(lease.objects.keys(DIRECTORY, prefix))?;
    Ok(keys.into_iter().filter_map(entry).collect())
}

impl Directory {
    pub fn read(lease: Arc<Lease>, cache: Arc<Cache>) -> io::Result<Self> {
        let names = entries(&lease, FILE)?.into();
        let common =
            Arc::new(Common { lease, cache, room: PoolRoom::default(), unsynced_pages: 0.into() });
        let directory = Self { common, names, open: Mutex::default() };
        // What cannot be removed now is tried again by the next holder.
        entries(directory.lease(), TRASH)?
            .into_values()
            .for_each(|inode| _ = directory.empty_trash(inode));
        Ok(directory)
    }

    pub fn lease(&self) -> &Lease {
        &self.common.lease
    }

    pub fn names(&self) -> Vec<String> {
        self.names.read().keys().cloned().collect()
    }

    pub fn find(&self, name: &str) -> io::Result<Inode> {
        self.names.read().get(name).copied().ok_or(ErrorKind::NotFound.into())
    }

    pub fn open(&self, name: &str) -> io::Result<RadosFile> {
        let mut open = self.open.lock();
        let inode = self.find(name)?;
        let file = match open.get(&inode.id).and_then(Weak::upgrade) {
            Some(file) => file,
            None => {
                Arc::new(OpenFile::new(self.common.clone(), inode, inode.read_map(self.lease())?))
            }
        };
        open.retain(|_, file| file.strong_count() > 0);
        open.insert(inode.id, Arc::downgrade(&file));
        Ok(RadosFile::new(file))
    }

    /// Gives `name` to a file, and takes `old_name` from it.
    fn enter(&self, name: &str, inode: Inode, old_name: Option<&str>) -> io::Result<()> {
        let (key, value) = (format!("{FILE}{name}"), inode.encode());
        let old_key = old_name.map(|name| format!("{FILE}{name}"));
        let mut steps = vec![Step::MustExist, Step::SetKey(&key, &value)];
        steps.extend(old_key.as_deref().map(Step::RemoveKey));
        self.lease().change(DIRECTORY, &steps)?;
        let mut names = self.names.write();
        old_name.inspect(|name| _ = names.remove(*name));
        names.insert(name.to_owned(), inode);
        Ok(())
    }

    fn check_free(&self, name: &str) -> io::Result<()> {
        self.find(name).map_or(Ok(()), |_| Err(ErrorKind::AlreadyExists.into()))
    }

    pub fn create(&self, name: &str, bytes: u64) -> io::Result<()> {
        let _open = self.open.lock();
        let mut id = [0; 8];
        rustix::rand::getrandom(&mut id, rustix::rand::GetRandomFlags::empty())?;
        self.check_free(name)?;
        self.enter(name, Inode { id: u64::from_le_bytes(id), bytes }, None)
    }

    pub fn extend(&self, name: &str, bytes: u64) -> io::Result<()> {
        let open = self.open.lock();
        let old = self.find(name)?;
        let inode = Inode { bytes: bytes.max(old.bytes), ..old };
        self.enter(name, inode, None)?;
        open.get(&inode.id).and_then(Weak::upgrade).inspect(|file| file.extend(inode));
        Ok(())
    }

    pub fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let _open = self.open.lock();
        self.check_free(to)?;
        self.enter(to, self.find(from)?, Some(from))
    }

    pub fn remove(&self, name: &str) -> io::Result<()> {
        let mut open = self.open.lock();
        let inode = self.find(name)?;
        let (key, trash, value) = (format!("{FILE}{name}"), trash_key(inode), inode.encode());
        self.lease().change(DIRECTORY, &[Step::RemoveKey(&key), Step::SetKey(&trash, &value)])?;
        self.names.write().remove(name);
        open.remove(&inode.id).and_then(|file| file.upgrade()).inspect(|file| file.note_removal());
        drop(open);
        self.common.room.cancel_reservations(inode.id, 0..u64::MAX);
        let _ = self.empty_trash(inode);
        Ok(())
    }

    fn empty_trash(&self, inode: Inode) -> io::Result<()> {
        inode.remove_objects(self.lease())?;
        self.lease().change(DIRECTORY, &[Step::RemoveKey(&trash_key(inode))])
    }

    /// Syncs what is open, and lets the library go. If anything may still be in flight, the next
    /// holder is left to fence this one.
    pub fn close(&self) {
        let files: Vec<_> = self.open.lock().values().filter_map(Weak::upgrade).collect();
        files.iter().for_each(|file| file.close());
        if self.common.unsynced_pages.load(Ordering::Relaxed) == 0 {
            let _ = self.lease().let_go();
        }
        self.lease().abandon();
    }
}

fn trash_key(inode: Inode) -> String {
    format!("{TRASH}{:016x}", inode.id)
}
