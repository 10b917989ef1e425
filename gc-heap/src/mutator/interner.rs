//! Weak tables that the runtime owns.

use super::{Mutator, Weak};
use crate::collect::Plan;
use crate::support::Random;
use gleaner_api::sync::Mutex;
use gleaner_api::{Error, ObjectRef, OutOfMemory, VmBinding};
use hashbrown::HashTable;
use std::hash::{BuildHasher, Hasher, RandomState};

/// A table this small is never purged of its dead entries.
const LEAST_PURGE: usize = 256;

type Position = u32;

/// The caller's hash may be poor.
fn mix(hash: u64) -> u64 {
    Random::new(hash).next()
}

#[derive(Debug)]
struct Entry<T> {
    hash: u64,
    key: Weak,
    data: T,
}

/// A hash table whose keys are objects that it does not keep alive, each with native data.
///
/// The caller gives each key's hash, such as its [identity hash](Mutator::identity_hash) or a hash
/// of its contents. Dead entries are dropped as the table is used, in amortised constant time.
#[derive(Debug)]
pub struct WeakTable<T> {
    /// Oldest first. A purge then walks the heap's weak entries in order and frees them in order,
    /// which keeps both it and later collections from missing the cache at each one.
    entries: Vec<Entry<T>>,
    /// The positions of the entries. It is rebuilt by a purge when it is full, and so never grows.
    index: HashTable<Position>,
    /// How many weak entries the heap had cleared at the last purge.
    cleared: usize,
    /// How many keys it was ever given.
    insertions: u64,
}

impl<T> Default for WeakTable<T> {
    fn default() -> Self {
        Self { entries: Vec::new(), index: HashTable::new(), cleared: 0, insertions: 0 }
    }
}

impl<T> WeakTable<T> {
    /// An empty table.
    pub fn new() -> Self {
        Self::default()
    }

    /// The positions of the entries with this hash.
    fn positions(&self, hash: u64) -> impl Iterator<Item = usize> {
        let likely = self.index.iter_hash(mix(hash)).map(|&position| position as usize);
        likely.filter(move |&position| self.entries[position].hash == hash)
    }

    #[inline]
    fn index(&mut self, position: usize) {
        let hash = |position: &Position| mix(self.entries[*position as usize].hash);
        let position = position.try_into().expect("a heap has fewer than 2^32 weak entries");
        self.index.insert_unique(hash(&position), position, hash);
    }

    /// The live key with this hash that `matches` accepts, and its data.
    pub fn find<V: VmBinding, P: Plan>(
        &mut self,
        mutator: &mut Mutator<V, P>,
        hash: u64,
        mut matches: impl FnMut(ObjectRef) -> bool,
    ) -> Result<Option<(ObjectRef, &mut T)>, Error> {
        self.purge_if_stale();
        let found = self.positions(hash).find_map(|position| {
            let key = self.entries[position].key.upgrade(mutator);
            key.map(|key| key.filter(|&key| matches(key)).map(|key| (key, position))).transpose()
        });
        Ok(found.transpose()?.map(|(key, position)| (key, &mut self.entries[position].data)))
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
        // SAFETY: the caller's promise.
        self.put(Entry { hash, key: unsafe { mutator.new_weak(key) }, data });
    }

    /// Takes the place of a dead entry with the same hash, or else comes last.
    fn put(&mut self, entry: Entry<T>) {
        self.insertions += 1;
        self.purge_if_stale();
        let dead = self.positions(entry.hash).find(|&at| self.entries[at].key.is_cleared());
        if let Some(position) = dead {
            self.entries[position] = entry;
            return;
        }
        if self.entries.len() >= self.index.capacity() {
            self.purge();
        }
        self.entries.push(entry);
        self.index(self.entries.len() - 1);
    }

    fn cleared_in_heap(&self) -> usize {
        self.entries.first().map_or(self.cleared, |entry| entry.key.cleared_in_heap())
    }

    /// Purges a table of which half may have died.
    fn purge_if_stale(&mut self) {
        let len = self.entries.len();
        if len > LEAST_PURGE && self.cleared_in_heap().wrapping_sub(self.cleared) > len / 2 {
            self.purge();
        }
    }

    /// Drops the entries whose keys have died, and returns how many are left.
    pub fn purge(&mut self) -> usize {
        // Should dropping some data panic, the table is left with no index rather than a wrong one.
        (self.index, self.cleared) = (HashTable::new(), self.cleared_in_heap());
        self.entries.retain(|entry| !entry.key.is_cleared());
        let live = self.entries.len();
        self.index = HashTable::with_capacity(LEAST_PURGE.max(live + live / 2));
        self.entries.shrink_to(self.index.capacity());
        (0..live).for_each(|position| self.index(position));
        live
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
        let mut hasher = self.hasher.build_hasher();
        hasher.write(bytes);
        let hash = hasher.finish();
        // SAFETY: the table holds only strings that `create` made.
        let matches = |string: ObjectRef| unsafe { &*(self.contents)(string) } == bytes;
        let mut table = self.table.lock();
        if let Some((string, ())) = table.find(mutator, hash, matches)? {
            return Ok(string);
        }
        let insertions = table.insertions;
        drop(table);
        // No lock is held across the safepoint, so another thread may get there first.
        let (new, mut table) = (create(mutator)?, self.table.lock());
        if table.insertions != insertions
            && let Some((string, ())) = table.find(mutator, hash, matches)?
        {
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
