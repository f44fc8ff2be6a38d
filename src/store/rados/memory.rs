//! A cluster in memory, for the simulation.
//!
//! A change lands when it is waited for, or by chance at any earlier time. That may be long after
//! its process has died, unless its connection has been blocklisted.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CStr;
use std::io;
use std::sync::{Arc, OnceLock};

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};
use rustix::io::Errno;

use super::cluster::{Cluster, Completion, Namespace, Step};
use super::{ControllerId, LeaseMode, RadosStore};
use crate::base::{BLOCK_BYTES, ZERO_BLOCK};
use crate::store::VolatileStore;
use crate::store::rados::objects::pieces;

#[derive(Clone)]
pub struct MemoryCluster(Arc<Mutex<State>>);

struct State {
    /// By namespace and name.
    objects: BTreeMap<(String, String), Object>,
    /// Oldest first.
    pending: Vec<Pending>,
    connections: u64,
    blocklist: BTreeSet<String>,
    /// A namespace, how many of its calls still work, and how many then fail.
    outage: Option<(String, u32, u32)>,
    is_full: bool,
    random: Rng,
}

#[derive(Clone, Default)]
pub struct Object {
    pages: BTreeMap<u64, Arc<[u8; BLOCK_BYTES]>>,
    pub attribute: Option<Vec<u8>>,
    pub keys: BTreeMap<String, Vec<u8>>,
}

type Action = Box<dyn FnOnce(&mut Option<Object>) -> Result<(), Errno> + Send>;
type Outcome = Arc<OnceLock<Result<(), Errno>>>;

struct Pending {
    address: String,
    object: (String, String),
    actions: Vec<Action>,
    outcome: Outcome,
}

/// A connection, or one of its namespaces.
#[derive(Clone)]
struct Connection {
    cluster: MemoryCluster,
    /// That of its machine.
    power: VolatileStore,
    address: String,
    namespace: String,
}

struct Operation(Connection, Outcome);

impl Object {
    fn write(&mut self, offset: u64, mut data: &[u8]) {
        for (number, part) in pieces(offset..offset + data.len() as u64) {
            let page = Arc::make_mut(self.pages.entry(number).or_insert(ZERO_BLOCK.into()));
            page[part.clone()].copy_from_slice(data.split_off(..part.len()).unwrap());
        }
    }
}

fn action(step: &Step<'_>, is_full: bool) -> Action {
    fn edit(change: impl FnOnce(&mut Object) + Send + 'static) -> Action {
        Box::new(|object| {
            change(object.get_or_insert_default());
            Ok(())
        })
    }
    let owned = |key: &str, value: &[u8]| (key.to_owned(), value.to_vec());
    match step.clone() {
        Step::Grow if is_full => Box::new(|_| Err(Errno::NOSPC)),
        Step::Create | Step::Empty | Step::Grow => edit(|_| ()),
        Step::MustExist => Box::new(|object| object.as_ref().map(drop).ok_or(Errno::NOENT)),
        Step::Remove => Box::new(|object| object.take().map(drop).ok_or(Errno::NOENT)),
        Step::Write(offset, data) => {
            let data = data.to_vec();
            edit(move |object| object.write(offset, &data))
        }
        Step::Zero(bytes) => {
            edit(move |object| object.pages.retain(|at, _| !bytes.contains(&(at * 4096))))
        }
        Step::SetAttribute(_, value) => {
            let value = value.to_vec();
            edit(|object| object.attribute = Some(value))
        }
        Step::ExpectKey(key, value) => {
            let (key, value) = owned(key, value);
            Box::new(move |object| {
                let found = object.as_ref().ok_or(Errno::NOENT)?.keys.get(&key);
                (found.cloned().unwrap_or_default() == value).then_some(()).ok_or(Errno::CANCELED)
            })
        }
        Step::SetKey(key, value) => {
            let (key, value) = owned(key, value);
            edit(|object| _ = object.keys.insert(key, value))
        }
        Step::RemoveKey(key) => {
            let key = key.to_owned();
            edit(move |object| _ = object.keys.remove(&key))
        }
    }
}

impl State {
    /// Lands a change, after the earlier ones of its connection to its object.
    fn land(&mut self, index: usize) {
        let (address, object) =
            (self.pending[index].address.clone(), self.pending[index].object.clone());
        let due =
            self.pending.extract_if(..=index, |it| it.address == address && it.object == object);
        for Pending { actions, outcome, .. } in due {
            let mut changed = self.objects.get(&object).cloned();
            let done = match self.blocklist.contains(&address) {
                true => Err(Errno::SHUTDOWN),
                false => actions.into_iter().try_for_each(|action| action(&mut changed)),
            };
            if done.is_ok() {
                self.objects.remove(&object);
                self.objects.extend(changed.map(|changed| (object.clone(), changed)));
            }
            outcome.set(done).unwrap();
        }
    }

    /// Counts a call that an outage may fail.
    fn meet_outage(&mut self, namespace: &str) -> Result<(), Errno> {
        while !self.pending.is_empty() && self.random.u8(..4) == 0 {
            let index = self.random.usize(..self.pending.len());
            let is_orphan = self.pending[index].address != self.connections.to_string();
            if !is_orphan || self.random.u8(..32) == 0 {
                self.land(index);
            }
        }
        match &mut self.outage {
            Some((name, good @ 1.., _)) if name == namespace => *good -= 1,
            Some((name, _, bad @ 1..)) if name == namespace => {
                *bad -= 1;
                return Err(Errno::IO);
            }
            _ => {}
        }
        Ok(())
    }
}

impl MemoryCluster {
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            objects: BTreeMap::new(),
            pending: Vec::new(),
            connections: 0,
            blocklist: BTreeSet::new(),
            outage: None,
            is_full: false,
            random: Rng::with_seed(seed),
        })))
    }

    /// A store with a connection of its own, whose changes burn the fuse of `power`.
    pub fn store(
        &self,
        power: &VolatileStore,
        controller: ControllerId,
        claim: LeaseMode,
    ) -> RadosStore {
        let mut state = self.0.lock();
        state.connections += 1;
        let connection: Arc<dyn Cluster> = Arc::new(Connection {
            cluster: self.clone(),
            power: power.clone(),
            address: state.connections.to_string(),
            namespace: String::new(),
        });
        let connect = Box::new(move |_: &_| Ok(connection.clone()));
        RadosStore { connect, ..RadosStore::new(controller, claim) }
    }

    /// After `good` calls on a namespace, `bad` ones fail.
    pub fn schedule_outage(&self, namespace: &str, good: u32, bad: u32) {
        self.0.lock().outage = Some((namespace.to_owned(), good, bad));
    }

    pub fn set_full(&self, is_full: bool) {
        self.0.lock().is_full = is_full;
    }

    pub fn used_bytes(&self) -> u64 {
        let objects = &self.0.lock().objects;
        objects.values().map(|object| (object.pages.len() * BLOCK_BYTES) as u64).sum()
    }

    pub fn damage(&self, namespace: &str, change: impl FnMut(&mut Object)) {
        let objects = &mut self.0.lock().objects;
        let of_namespace = objects.iter_mut().filter(|((name, _), _)| name == namespace);
        of_namespace.map(|(_, object)| object).for_each(change);
    }
}

impl Connection {
    fn reach(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.cluster.0.lock();
        if state.blocklist.contains(&self.address) {
            return Err(Errno::SHUTDOWN.into());
        }
        self.power.has_power().then_some(state).ok_or(Errno::IO.into())
    }

    fn key(&self, object: &str) -> (String, String) {
        (self.namespace.clone(), object.to_owned())
    }

    fn look<R>(&self, object: &str, at: impl FnOnce(&Object) -> R) -> io::Result<R> {
        Ok(at(self.reach()?.objects.get(&self.key(object)).ok_or(Errno::NOENT)?))
    }
}

impl Cluster for Connection {
    fn id(&self) -> io::Result<String> {
        Ok("memory".to_owned())
    }

    fn address(&self) -> io::Result<String> {
        Ok(self.address.clone())
    }

    fn blocklist(&self, address: &str, _: u32) -> io::Result<()> {
        self.reach()?.blocklist.insert(address.to_owned());
        Ok(())
    }

    fn namespace(&self, _: &str, name: &str) -> io::Result<Box<dyn Namespace>> {
        Ok(Box::new(Self { namespace: name.to_owned(), ..self.clone() }))
    }
}

impl Namespace for Connection {
    fn read(&self, object: &str, offset: u64, mut out: &mut [u8]) -> io::Result<usize> {
        self.reach()?.meet_outage(&self.namespace)?;
        let length = out.len();
        self.look(object, |object| {
            for (number, part) in pieces(offset..offset + length as u64) {
                let page = object.pages.get(&number).map_or(&ZERO_BLOCK, |page| page);
                out.split_off_mut(..part.len()).unwrap().copy_from_slice(&page[part]);
            }
            length
        })
    }

    fn attribute(&self, object: &str, _: &CStr, out: &mut [u8]) -> io::Result<usize> {
        self.reach()?.meet_outage(&self.namespace)?;
        let value = self.look(object, |object| object.attribute.clone())?.ok_or(Errno::NODATA)?;
        out.get_mut(..value.len()).ok_or(Errno::RANGE)?.copy_from_slice(&value);
        Ok(value.len())
    }

    /// It uses no chance, since the lease's thread calls it in real time.
    fn keys(&self, object: &str, prefix: &str) -> io::Result<Vec<(String, Vec<u8>)>> {
        let keys = self.look(object, |object| object.keys.clone())?;
        Ok(keys.into_iter().filter(|(key, _)| key.starts_with(prefix)).collect())
    }

    fn change(&self, object: &str, steps: &[Step<'_>]) -> io::Result<Box<dyn Completion>> {
        let mut state = self.reach()?;
        let mut actions = Vec::from_iter(steps.iter().map(|step| action(step, state.is_full)));
        let outcome = Outcome::default();
        if let Err(error) = state.meet_outage(&self.namespace) {
            actions.push(Box::new(move |_| Err(error)));
        }
        self.power.burn_fuse();
        let (address, object) = (self.address.clone(), self.key(object));
        state.pending.push(Pending { address, object, actions, outcome: outcome.clone() });
        Ok(Box::new(Operation(self.clone(), outcome)))
    }
}

impl Completion for Operation {
    fn has_ended(&self) -> bool {
        self.1.get().is_some() || !self.0.power.has_power()
    }

    fn wait(&self) -> io::Result<()> {
        let mut state = self.0.reach()?;
        if let Some(index) = state.pending.iter().position(|it| Arc::ptr_eq(&it.outcome, &self.1)) {
            state.land(index);
        }
        Ok((*self.1.wait())?)
    }
}
