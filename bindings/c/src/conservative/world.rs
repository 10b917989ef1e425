//! The process's one collector, and the threads that it knows.

use super::block::{self, Block, Blocks, Contents};
use super::local::{Local, Need, on_stop_signal};
use super::plan::{Cells, FIND_LEAKS};
use super::{Heap, Mutator, Program, fork, loader, roots};
use crate::os;
use gleaner::sync::Backoff;
use gleaner::{Address, AddressRange, Error, NoCollection, Options, ThreadId};
use std::collections::BTreeMap;
use std::ffi::{c_int, c_void};
use std::ptr::null_mut;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// A C program's heap is all that it has, so it grows by less than a runtime's does.
const GROWTH: f64 = 1.6;

/// glibc's `PTHREAD_DESTRUCTOR_ITERATIONS`.
pub const DESTRUCTOR_ROUNDS: u8 = 4;

/// Only a busy thread holds the lock, and it waits for no pause meanwhile.
pub struct World {
    heap: Option<Heap>,
    /// The address of each registered thread's [`Local`], by its id.
    threads: BTreeMap<usize, Address>,
    /// The program's options for the next start.
    pub options: Option<Options>,
    /// One for each `gc_disable` that is in force.
    pub vetoes: Vec<NoCollection<Program, Cells>>,
    /// Its destructor unregisters a thread.
    exit_key: Option<libc::pthread_key_t>,
    /// The heap's first block is yet to be set aside.
    is_fresh: bool,
    has_complained: bool,
}

static WORLD: Mutex<World> = Mutex::new(World {
    heap: None,
    threads: BTreeMap::new(),
    options: None,
    vetoes: Vec::new(),
    exit_key: None,
    is_fresh: false,
    has_complained: false,
});

// Ordering: these change under the lock. A thread that depends on one has since taken the lock, got
// a request, or been given a pointer into the heap.
static CLOSING: AtomicBool = AtomicBool::new(false);
static STOP_SIGNAL: AtomicI32 = AtomicI32::new(libc::SIGPWR);
static HEAP_START: AtomicUsize = AtomicUsize::new(0);
static HEAP_LEN: AtomicUsize = AtomicUsize::new(0);
static FINDS_LEAKS: AtomicBool = AtomicBool::new(false);

pub fn lock() -> MutexGuard<'static, World> {
    WORLD.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn is_closing() -> bool {
    CLOSING.load(Relaxed)
}

pub fn stop_signal() -> c_int {
    STOP_SIGNAL.load(Relaxed)
}

#[inline(always)]
pub fn finds_leaks() -> bool {
    FINDS_LEAKS.load(Relaxed)
}

/// The heap's addresses, or none while there is no heap.
#[inline(always)]
pub fn heap_range() -> AddressRange {
    AddressRange::new(Address::new(HEAP_START.load(Relaxed)), HEAP_LEN.load(Relaxed))
}

fn publish(range: AddressRange, finds_leaks: bool) {
    HEAP_START.store(range.start.get(), Relaxed);
    HEAP_LEN.store(range.len, Relaxed);
    FINDS_LEAKS.store(finds_leaks, Relaxed);
}

pub fn default_options() -> Options {
    Options::new().with_growth(GROWTH)
}

fn this_thread() -> usize {
    // SAFETY: `pthread_self` cannot fail.
    unsafe { libc::pthread_self() as usize }
}

fn check(action: &str, code: c_int) -> Result<(), Error> {
    let source = std::io::Error::from_raw_os_error(code);
    if code == 0 { Ok(()) } else { Err(Error::Os { action: action.into(), source }) }
}

impl World {
    pub fn is_running(&self) -> bool {
        self.heap.is_some()
    }

    /// Chooses the signal, and says whether that was still possible.
    pub fn set_stop_signal(&mut self, signal: c_int) -> bool {
        (!self.is_running()).then(|| STOP_SIGNAL.store(signal, Relaxed)).is_some()
    }

    fn start(&mut self, loaded: loader::Loaded) -> Result<(), Error> {
        let options = self.options.clone().unwrap_or_else(default_options).with_env()?;
        let finds_leaks = options.plan_value(FIND_LEAKS)?.unwrap_or(false);
        let (blocks, tables) = Default::default();
        let (loaded, scanner) = (gleaner::sync::Mutex::new(loaded), roots::Scanner::new());
        let heap = Heap::new(Program { blocks, tables, loaded, scanner }, options)?;
        _ = heap.vm().blocks.set(Blocks::new(&heap.plan().memory)?);
        if self.exit_key.is_none() {
            let mut key = 0;
            // SAFETY: `key` is a place for the result.
            check("create a key", unsafe { libc::pthread_key_create(&mut key, Some(on_exit)) })?;
            self.exit_key = Some(key);
        }
        // SAFETY: zeros are a valid action, and the handler is safe at any point of the program.
        let refused = unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = on_stop_signal as extern "C" fn(c_int) as usize;
            // Neither a handler of the program's nor a cancellation may run on a stopped thread.
            (action.sa_mask, action.sa_flags) = (os::all_signals(), libc::SA_RESTART);
            libc::sigaction(stop_signal(), &action, null_mut()) != 0
        };
        check("handle the stop signal", if refused { os::errno() } else { 0 })?;
        publish(heap.range(), finds_leaks);
        (self.heap, self.is_fresh, self.has_complained) = (Some(heap), true, false);
        Ok(())
    }

    fn complain(&mut self, error: &Error) {
        if !std::mem::replace(&mut self.has_complained, true) {
            os::log(&format!("[gleaner] cannot start: {error}"));
        }
    }

    fn local(address: Address) -> &'static Local {
        // SAFETY: a thread leaves `threads` before it ends, and others use only its atomics.
        unsafe { &*address.as_ptr() }
    }

    /// Makes a registered thread answer.
    pub fn interrupt(&self, thread: ThreadId) {
        if let Some(&local) = self.threads.get(&thread.0) {
            Self::local(local).ask();
            // SAFETY: the thread is alive, as it is registered.
            unsafe { libc::pthread_kill(thread.0 as libc::pthread_t, stop_signal()) };
        }
    }

    /// Forgets the threads that a forked child does not have.
    pub fn forget_other_threads(&mut self) {
        self.threads.retain(|&thread, _| thread == this_thread());
        CLOSING.store(false, Relaxed);
    }
}

/// Interrupts the threads that are `awaited`, and returns when none is.
pub fn summon(awaited: impl Fn(&Local) -> bool) {
    /// A thread may have taken the request for one of a fork's, so it is made again.
    const WAITS_PER_REQUEST: usize = 1024;
    let mut backoff = Backoff::default();
    for waits in 0.. {
        let world = lock();
        let mut threads = world.threads.iter().filter(|it| awaited(World::local(*it.1))).peekable();
        if threads.peek().is_none() {
            return;
        }
        if waits % WAITS_PER_REQUEST == 0 {
            threads.for_each(|(&thread, _)| world.interrupt(ThreadId(thread)));
        }
        drop(world);
        backoff.wait();
    }
}

/// The world, once any `close` is over.
fn lock_when_settled() -> MutexGuard<'static, World> {
    let mut backoff = Backoff::default();
    loop {
        match lock() {
            world if !is_closing() => return world,
            world => drop(world),
        }
        backoff.wait();
    }
}

/// Gives the calling thread a mutator, or logs why not. It is busy, and has none.
pub fn register(local: &Local, need: Need) {
    // These take locks of libc, which must not be waited for under the world's.
    fork::install_handlers();
    let loaded = loader::Loaded::new();

    let mut world = lock_when_settled();
    if world.heap.is_none()
        && need == Need::Collector
        && let Err(error) = world.start(loaded)
    {
        world.complain(&error);
    }
    let (Some(heap), Some(key)) = (world.heap.clone(), world.exit_key) else { return };
    let is_first = std::mem::take(&mut world.is_fresh);
    world.threads.insert(this_thread(), Address::of(local));
    drop(world);

    os::unblock_signal(stop_signal());
    if !local.departed.get() {
        // A thread that registers itself may be in its first round already.
        local.rounds_left.set(DESTRUCTOR_ROUNDS - 1);
        // SAFETY: the key is valid.
        unsafe { libc::pthread_setspecific(key, Address::of(local).as_ptr()) };
    }
    match { heap }.attach(roots::Snapshot::default()) {
        Ok(mut mutator) => {
            if is_first {
                reserve_first_block(&mut mutator);
            }
            local.set_mutator(Box::into_raw(Box::new(mutator)));
        }
        Err(error) => {
            let mut world = lock();
            world.threads.remove(&this_thread());
            world.complain(&error);
        }
    }
}

/// The heap's own address is all over memory, and would keep a block of the program's alive.
fn reserve_first_block(mutator: &mut Mutator) {
    let layout = block::layout(0, block::ALIGN).expect("an empty block has a layout");
    // SAFETY: the block is prepared at once.
    unsafe {
        if let Some(object) = mutator.try_alloc_uninit(layout) {
            Block::new(object, layout.size()).prepare(Contents::NoPointers);
        }
    }
}

/// Takes the calling thread's mutator away, if it has one. It is busy.
pub fn unregister(local: &Local) {
    let mutator = local.mutator();
    if !mutator.is_null() {
        local.recall();
        local.set_mutator(null_mut());
        // SAFETY: `register` boxed it. The heap outlives it, as `close` waits for the next line.
        drop(unsafe { Box::from_raw(mutator) });
        lock().threads.remove(&this_thread());
    }
}

/// The destructor of `exit_key`. The thread stays registered while other destructors may follow.
extern "C" fn on_exit(value: *mut c_void) {
    let local = Local::get();
    local.enter();
    local.rounds_left.set(local.rounds_left.get().saturating_sub(1));
    let key = lock().exit_key;
    match key.filter(|_| local.rounds_left.get() > 0 && roots::key_values().next().is_some()) {
        // SAFETY: the key is valid.
        Some(key) => _ = unsafe { libc::pthread_setspecific(key, value) },
        None => {
            local.departed.set(true);
            unregister(local);
        }
    }
    local.leave();
}

/// Unregisters every thread and frees the heap. The calling thread is busy.
pub fn close(local: &Local) {
    unregister(local);
    let world = lock_when_settled();
    if world.heap.is_none() {
        return;
    }
    CLOSING.store(true, Relaxed);
    drop(world);
    summon(|_| true);

    let mut world = lock();
    world.vetoes = Vec::new();
    publish(AddressRange::default(), false);
    world.heap = None;
    CLOSING.store(false, Relaxed);
}
