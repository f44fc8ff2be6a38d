//! The faults in force at the front, and the requests that they hold.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::{Effect, Errno, FrontFault, Operation};
use crate::base::runs::overlap;
use crate::base::{Error, Result, Wait};
use crate::model::clock::ClientId;
use crate::store::{Filed, Format, Kind, Plain};

const MAX_FAULTS: usize = 1000;
impl Kind for Vec<FrontFault> {
    const MAGIC: [u8; 8] = *b"RYFRONT\0";
    const SINCE: Format = Format::V2;
    type InFormat1 = Plain;
}

impl Filed for Vec<FrontFault> {
    const NAME: &str = "front-faults";
    const FILE_BYTES: u64 = 256 << 10;
}

#[derive(Debug, thiserror::Error)]
#[error("there are {MAX_FAULTS} faults at the front already. `clear` ends them")]
pub struct TooMany;

/// How often the faults have been cleared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Clearings(u64);

/// What a request that is not refused suffers.
#[derive(Clone, Copy, Debug)]
pub enum Injection {
    Stall { until: Option<Instant>, hit_at: Clearings },
    Garble { start: u64, end: u64 },
}

#[derive(Default)]
pub struct FrontFaults {
    any: AtomicBool,
    state: Mutex<State>,
    released: Condvar,
}

#[derive(Default)]
struct State {
    list: Vec<InForce>,
    clearings: Clearings,
    stopping: bool,
    /// Clients that have left, and whose requests have not all ended.
    gone: HashSet<ClientId>,
}

struct InForce {
    fault: FrontFault,
    /// When the last request that it has stalled goes on.
    until: Option<Instant>,
    /// Whether its bytes have been changed since the last flush that it let by.
    is_dirty: bool,
}

impl InForce {
    /// A stall that picks no requests holds them all, once.
    fn is_one_stall(&self) -> bool {
        self.fault.times.is_none() && self.fault.rate.is_none()
    }

    /// Whether it will hit no more requests, once it has let go of those that it holds.
    fn is_spent(&self) -> bool {
        self.fault.times == Some(0) || (self.until.is_some() && self.is_one_stall())
    }

    fn is_over(&self, now: Instant) -> bool {
        let holds = self.fault.effect == Effect::Stall(None) || self.until > Some(now);
        self.is_spent() && !holds
    }

    fn hits(&mut self, operation: Operation, bytes: &Range<u64>) -> bool {
        let FrontFault { operation: wanted, bytes: own, after, times, rate, .. } = &mut self.fault;
        let touches = own.as_ref().is_none_or(|own| overlap(own, bytes).is_some());
        let is_within = match operation {
            Operation::Flush => own.is_none() || self.is_dirty,
            _ => touches,
        };
        self.is_dirty |= touches && matches!(operation, Operation::Write | Operation::Trim);
        if operation != *wanted || !is_within || *times == Some(0) {
            return false;
        }
        let hits = *after == 0
            && rate.as_mut().is_none_or(|(rate, seed)| {
                let mut random = fastrand::Rng::with_seed(*seed);
                let is_chosen = random.f64() < *rate;
                *seed = random.get_seed();
                is_chosen
            });
        *after = after.saturating_sub(1);
        *times = times.map(|times| times - u64::from(hits));
        self.is_dirty &= hits;
        hits
    }
}

impl FrontFaults {
    pub fn new(list: Vec<FrontFault>) -> Self {
        let faults = Self::default();
        list.into_iter().filter(FrontFault::is_sound).for_each(|fault| _ = faults.add(fault));
        faults
    }

    /// Those that a restart keeps.
    pub fn unspent(&self) -> Vec<FrontFault> {
        self.change(|state| {
            state.list.iter().filter(|it| !it.is_spent()).map(|it| it.fault.clone()).collect()
        })
    }

    fn change<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let (mut state, now) = (self.state.lock(), Instant::now());
        state.list.retain(|it| !it.is_over(now));
        let result = change(&mut state);
        self.any.store(!state.list.is_empty(), Ordering::Release);
        result
    }

    pub fn any(&self) -> bool {
        self.any.load(Ordering::Acquire)
    }

    pub fn list(&self) -> Vec<FrontFault> {
        self.change(|state| state.list.iter().map(|it| it.fault.clone()).collect())
    }

    pub fn add(&self, fault: FrontFault) -> Result<(), TooMany> {
        self.change(|State { list, .. }| {
            let has_room = (list.len() < MAX_FAULTS).then_some(()).ok_or(TooMany);
            has_room.map(|()| list.push(InForce { fault, until: None, is_dirty: false }))
        })
    }

    pub fn clear(&self) {
        self.change(|state| {
            state.list.clear();
            state.clearings.0 += 1;
        });
        self.released.notify_all();
    }

    /// Fails the requests that are stalled, now and from now on.
    pub fn stop(&self) {
        self.state.lock().stopping = true;
        self.released.notify_all();
    }

    /// Fails a client's stalled requests, which could else land on what it writes once it is back.
    pub fn abandon(&self, client: ClientId) {
        self.state.lock().gone.insert(client);
        self.released.notify_all();
    }

    pub(super) fn forget(&self, client: ClientId) {
        self.state.lock().gone.remove(&client);
    }

    /// Every fault counts the request. The first that hits it has its way.
    pub(super) fn intercept(
        &self,
        operation: Operation,
        bytes: &Range<u64>,
    ) -> Result<Option<Injection>> {
        let injection_of = |it: &mut InForce, hit_at| match it.fault.effect {
            Effect::Fail(Errno::Eio) => Err(Error::Injected),
            Effect::Fail(Errno::Enospc) => Err(Error::host_full(Error::Injected)),
            Effect::Stall(time) => {
                let begun = it.until.filter(|_| it.is_one_stall());
                it.until = begun.or(time.map(|time| Instant::now() + time));
                Ok(Injection::Stall { until: it.until, hit_at })
            }
            Effect::Garble => {
                let Range { start, end } = it.fault.bytes.clone().unwrap_or(0..u64::MAX);
                Ok(Injection::Garble { start, end })
            }
        };
        self.change(|State { list, clearings, .. }| {
            let hit =
                |it: &mut InForce| it.hits(operation, bytes).then(|| injection_of(it, *clearings));
            list.iter_mut().filter_map(hit).reduce(|first, _| first).transpose()
        })
    }

    /// Returns once a request with this injection may go on.
    pub(super) fn await_release(
        &self,
        client: ClientId,
        injection: Option<Injection>,
        wait: Wait,
    ) -> Result<()> {
        let Some(Injection::Stall { until, hit_at }) = injection else { return Ok(()) };
        let mut state = self.state.lock();
        loop {
            let is_over = until.is_some_and(|until| Instant::now() >= until);
            match (wait, until) {
                _ if state.gone.contains(&client) => return Err(Error::Injected),
                _ if is_over || state.clearings != hit_at => return Ok(()),
                _ if state.stopping => return Err(Error::Stopping),
                (Wait::No, _) => return Err(Error::WouldWait),
                (Wait::Yes, None) => self.released.wait(&mut state),
                (Wait::Yes, Some(until)) => _ = self.released.wait_until(&mut state, until),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;
    use std::sync::Arc;

    use super::*;
    use crate::base::ArrayId;
    use crate::store::{MemoryStore, SideFile, Stamp, Store};

    fn failing(operation: Operation) -> FrontFault {
        let effect = Effect::Fail(Errno::Eio);
        FrontFault { effect, operation, bytes: None, after: 0, times: None, rate: None }
    }

    fn hits(faults: &FrontFaults, requests: &[(Operation, Range<u64>)]) -> Vec<usize> {
        let is_hit = |at: &usize| faults.intercept(requests[*at].0, &requests[*at].1).is_err();
        (0..requests.len()).filter(is_hit).collect()
    }

    fn with(fault: FrontFault) -> FrontFaults {
        let faults = FrontFaults::default();
        faults.add(fault).unwrap();
        faults
    }

    #[test]
    fn only_requests_in_its_range_count_and_a_fault_that_is_spent_goes() {
        use Operation::{Read, Write};
        let faults =
            with(FrontFault { bytes: Some(10..20), after: 1, times: Some(2), ..failing(Read) });
        let requests = [
            (Read, 0..10),
            (Write, 0..99),
            (Read, 19..30),
            (Read, 20..30),
            (Read, 0..11),
            (Read, 0..99),
            (Read, 0..99),
        ];
        assert_eq!(hits(&faults, &requests), [4, 5]);
        assert!(faults.list().is_empty() && !faults.any());
    }

    #[test]
    fn a_flush_is_in_a_range_while_a_change_there_awaits_it() {
        use Operation::{Flush, Write};
        let faults = with(FrontFault { bytes: Some(10..20), after: 1, ..failing(Flush) });
        let [flush, inside, outside] = [(Flush, 0..0), (Write, 10..11), (Write, 0..10)];
        let requests = [&outside, &flush, &inside, &flush, &flush, &inside, &flush, &flush];
        assert_eq!(hits(&faults, &requests.map(Clone::clone)), [6, 7]);
    }

    #[test]
    fn a_seed_chooses_the_same_requests_also_across_a_restart() {
        let fault = |seed| FrontFault { rate: Some((0.25, seed)), ..failing(Operation::Read) };
        let requests = vec![(Operation::Read, 0..1); 2000];
        let all = hits(&with(fault(7)), &requests);
        assert!((430..570).contains(&all.len()) && all != hits(&with(fault(8)), &requests));

        let (faults, store) = (with(fault(7)), MemoryStore::default());
        store.create_directory(Path::new("/a")).unwrap();
        let mut again = hits(&faults, &requests[..1000]);
        let file = SideFile::new(Arc::new(store), Path::new("/a"));
        file.save(Stamp { array: ArrayId(1), format: Format::V1 }, || faults.unspent()).unwrap();
        let later =
            hits(&FrontFaults::new(file.load(ArrayId(1)).unwrap().unwrap()), &requests[1000..]);
        again.extend(later.iter().map(|at| at + 1000));
        assert_eq!(again, all);
    }
}
