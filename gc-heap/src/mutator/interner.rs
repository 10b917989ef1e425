//! Weak tables that the runtime owns.

use super::{Mutator, Weak};
use crate::plan::Plan;
use crate::random::WordMap;
use gleaner_api::sync::Mutex;
use gleaner_api::{Error, ObjectRef, OutOfMemory, VmBinding};
use std::hash::{BuildHasher, RandomState};

/// A table this small is never purged of its dead entries.
const LEAST_PURGE: usize = 256;

/// A hash table whose keys are objects that it does not keep alive, each with native data.
///
/// The caller gives each key's hash, such as its [identity hash](Mutator::identity_hash) or a hash
/// of its contents. Dead entries are dropped as the table grows, so they cost amortised constant time.
#[derive(Debug)]
pub struct WeakTable<T> {
    /// By hash and by the number of earlier entries with that hash.
    entries: WordMap<(u64, usize), (Weak, T)>,
    purge_at: usize,
}

impl<T> Default for WeakTable<T> {
    fn default() -> Self {
        Self { entries: WordMap::default(), purge_at: LEAST_PURGE }
    }
}

impl<T> WeakTable<T> {
    /// An empty table.
    pub fn new() -> Self {
        Self::default()
    }

    /// The live key with this hash that `matches` accepts, and its data.
    pub fn find<V: VmBinding, P: Plan>(
        &mut self,
        mutator: &mut Mutator<V, P>,
        hash: u64,
        mut matches: impl FnMut(ObjectRef) -> bool,
    ) -> Result<Option<(ObjectRef, &mut T)>, Error> {
        let mut rank = 0;
        while let Some((weak, _)) = self.entries.get(&(hash, rank)) {
            if let Some(key) = weak.upgrade(mutator)?.filter(|&key| matches(key)) {
                return Ok(self.entries.get_mut(&(hash, rank)).map(|(_, data)| (key, data)));
            }
            rank += 1;
        }
        Ok(None)
    }

    /// Adds `key`, without looking for an equal one.
    ///
    /// # Safety
    /// `key` is a live object of the mutator's heap, or a static.
    pub unsafe fn insert<V: VmBinding, P: Plan>(
        &mut self,
        mutator: &mut Mutator<V, P>,
        hash: u64,
        key: ObjectRef,
        data: T,
    ) {
        if self.entries.len() >= self.purge_at {
            self.purge();
        }
        // SAFETY: the caller's promise.
        self.put(hash, (unsafe { mutator.weak(key) }, data));
    }

    /// Takes the place of the first dead entry with this hash, or else comes last.
    fn put(&mut self, hash: u64, entry: (Weak, T)) {
        let is_open = |rank: &usize| {
            self.entries.get(&(hash, *rank)).is_none_or(|(weak, _)| weak.is_cleared())
        };
        let rank = (0..).find(is_open).expect("a table is finite");
        self.entries.insert((hash, rank), entry);
    }

    /// Drops the entries whose keys have died, and returns how many are left.
    pub fn purge(&mut self) -> usize {
        let live: Vec<((u64, usize), (Weak, T))> =
            self.entries.drain().filter(|(_, (weak, _))| !weak.is_cleared()).collect();
        self.purge_at = LEAST_PURGE.max(2 * live.len());
        self.entries.shrink_to(self.purge_at);
        live.into_iter().for_each(|((hash, _), entry)| self.put(hash, entry));
        self.entries.len()
    }
}

/// A weak set of strings, so that equal strings are one object. Threads may share it.
#[derive(Debug)]
pub struct Interner {
    table: Mutex<WeakTable<()>>,
    hasher: RandomState,
    contents: unsafe fn(ObjectRef) -> *const [u8],
}

impl Interner {
    /// An empty set. `contents` gives the bytes of one of the runtime's strings.
    pub fn new(contents: unsafe fn(ObjectRef) -> *const [u8]) -> Self {
        Self { table: Mutex::default(), hasher: RandomState::new(), contents }
    }

    /// The string with these bytes. If there is none, `create` allocates it, which is a safepoint.
    ///
    /// # Safety
    /// `bytes` stays valid across a safepoint, so it lies in no object that may move or die. `create`
    /// returns a live string with those bytes, which never change, and `contents` can read it.
    pub unsafe fn intern<V: VmBinding, P: Plan>(
        &self,
        mutator: &mut Mutator<V, P>,
        bytes: &[u8],
        create: impl FnOnce(&mut Mutator<V, P>) -> Result<ObjectRef, OutOfMemory>,
    ) -> Result<ObjectRef, Error> {
        let hash = self.hasher.hash_one(bytes);
        // SAFETY: the table holds only strings that `create` made.
        let matches = |string: ObjectRef| unsafe { &*(self.contents)(string) } == bytes;
        if let Some((string, ())) = self.table.lock().find(mutator, hash, matches)? {
            return Ok(string);
        }
        // No lock is held across the safepoint, so another thread may get there first.
        let (new, mut table) = (create(mutator)?, self.table.lock());
        if let Some((string, ())) = table.find(mutator, hash, matches)? {
            return Ok(string);
        }
        // SAFETY: the caller's promise.
        unsafe { table.insert(mutator, hash, new, ()) };
        Ok(new)
    }

    /// Drops the entries of dead strings, and returns how many are left.
    pub fn purge(&self) -> usize {
        self.table.lock().purge()
    }
}
