//! Work stealing and termination.
//!
//! Invariant `tokens`: the count of tokens is the number of workers that hold work plus the number
//! of packets on shelves. So it is zero only when no work exists anywhere, and then it stays zero.
//!
//! Argument: only a worker that holds work can offer a packet, and it adds the token first. Taking
//! a packet inherits its token, and a worker drops its token only when it has nothing left. A
//! worker that joins late, or never, holds none and so delays no one.
//!
//! Ordering: packets change hands under their shelf's lock. Each drop of a token releases, and the
//! load that sees zero acquires, so a worker that finishes sees all the work of the others.
//! Checked by: the loom models in `gc-testkit/tests/loom_core.rs`.

use gleaner_api::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use gleaner_api::sync::atomic::{AtomicBool, AtomicUsize};
use gleaner_api::sync::{Backoff, Mutex};

#[repr(align(128))]
struct Shelf<T> {
    /// A hint that saves taking the lock.
    stocked: AtomicBool,
    packets: Mutex<Vec<T>>,
}

/// Where the workers of one trace offer and steal packets of work. Worker 0 starts with all of it.
pub struct Exchange<T> {
    shelves: Vec<Shelf<T>>,
    tokens: AtomicUsize,
    abandoned: AtomicBool,
}

impl<T> Exchange<T> {
    /// An exchange for this many workers.
    pub fn new(workers: usize) -> Self {
        let shelf = || Shelf { stocked: AtomicBool::new(false), packets: Mutex::new(Vec::new()) };
        let shelves = std::iter::repeat_with(shelf).take(workers).collect();
        Self { shelves, tokens: AtomicUsize::new(1), abandoned: AtomicBool::new(false) }
    }

    /// Whether `worker` has nothing on offer.
    pub fn is_bare(&self, worker: usize) -> bool {
        !self.shelves[worker].stocked.load(Relaxed)
    }

    /// Puts a packet on the shelf of `worker`, which holds work.
    pub fn offer(&self, worker: usize, packet: T) {
        self.tokens.fetch_add(1, Relaxed);
        let shelf = &self.shelves[worker];
        let mut packets = shelf.packets.lock();
        packets.push(packet);
        shelf.stocked.store(true, Relaxed);
    }

    /// Declares that a worker which held work has finished it.
    pub fn run_dry(&self) {
        self.tokens.fetch_sub(1, Release);
    }

    /// Waits for a packet, from the worker's own shelf first, and says whose it was. `None` means
    /// that all work is done.
    pub fn take(&self, worker: usize) -> Option<(T, usize)> {
        let mut backoff = Backoff::default();
        while self.tokens.load(Acquire) > 0 && !self.is_abandoned() {
            let owners = (0..self.shelves.len()).map(|step| (worker + step) % self.shelves.len());
            for owner in owners.filter(|&owner| !self.is_bare(owner)) {
                let shelf = &self.shelves[owner];
                let mut packets = shelf.packets.lock();
                let packet = packets.pop();
                shelf.stocked.store(!packets.is_empty(), Relaxed);
                if let Some(packet) = packet {
                    return Some((packet, owner));
                }
            }
            backoff.wait();
        }
        None
    }

    /// Sends every worker home, because one has panicked.
    pub fn abandon(&self) {
        self.abandoned.store(true, Relaxed);
    }

    /// Whether a worker has panicked.
    pub fn is_abandoned(&self) -> bool {
        self.abandoned.load(Relaxed)
    }
}
