//! Threads: their stacks, their cancellation, and whether they still exist.

use super::{arch, memory};
use gleaner::{Address, AddressRange};
use std::cell::UnsafeCell;
use std::ffi::{c_int, c_void};
use std::io;
use std::mem::MaybeUninit;
use std::ptr::null_mut;

pub use libc::{pthread_attr_t, pthread_detach, pthread_t};

/// More than the size of glibc's record of a thread, to which a `pthread_t` points.
pub const LARGEST_RECORD: usize = 4096;

const PTHREAD_CANCEL_DISABLE: c_int = 1;

pub type ThreadMain = unsafe extern "C-unwind" fn(argument: *mut c_void) -> *mut c_void;

unsafe extern "C" {
    pub fn pthread_create(
        thread: *mut pthread_t,
        attributes: *const pthread_attr_t,
        main: ThreadMain,
        argument: *mut c_void,
    ) -> c_int;
    fn pthread_attr_getdetachstate(attributes: *const pthread_attr_t, state: *mut c_int) -> c_int;
    fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
}

unsafe extern "C-unwind" {
    pub fn pthread_exit(result: *mut c_void) -> !;
    pub fn pthread_join(thread: pthread_t, result: *mut *mut c_void) -> c_int;
}

pub fn current() -> pthread_t {
    // SAFETY: `pthread_self` cannot fail.
    unsafe { libc::pthread_self() }
}

/// The calling thread's id in the kernel.
pub fn id() -> libc::pid_t {
    // SAFETY: the call takes no argument.
    unsafe { arch::syscall(libc::SYS_gettid, []) as libc::pid_t }
}

/// Reads the calling thread's attributes. It takes a lock of libc, and calls `malloc`.
fn read_attributes<R>(read: impl FnOnce(&pthread_attr_t) -> R) -> Option<R> {
    let mut attributes = MaybeUninit::uninit();
    // SAFETY: the attributes are read and destroyed only after they were initialised.
    unsafe {
        (libc::pthread_getattr_np(current(), attributes.as_mut_ptr()) == 0).then(|| {
            let result = read(attributes.assume_init_ref());
            libc::pthread_attr_destroy(attributes.as_mut_ptr());
            result
        })
    }
}

/// Whether no thread will join the calling one. It takes a lock of libc.
pub fn is_detached() -> bool {
    let mut state = 0;
    // SAFETY: the attributes are valid.
    read_attributes(|attributes| unsafe { pthread_attr_getdetachstate(attributes, &mut state) });
    state == libc::PTHREAD_CREATE_DETACHED
}

/// The stack that a thread was started on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OwnStack {
    /// The process's first, which grows.
    Main,
    Fixed(AddressRange),
}

impl OwnStack {
    /// The calling thread's. Off the main stack, it takes a lock of libc.
    pub fn find() -> Self {
        let (mut start, mut len) = (null_mut(), 0);
        // For the main thread glibc reads `/proc`, and may be calling `malloc` to do so right now.
        if memory::main_stack().contains(Address::of(&raw const len)) {
            return Self::Main;
        }
        // SAFETY: the attributes are valid.
        let read = |it: &_| unsafe { libc::pthread_attr_getstack(it, &mut start, &mut len) };
        match read_attributes(read).map(|_| AddressRange::new(Address::of(start), len)) {
            Some(stack) if stack.intersect(memory::main_stack()).len == 0 => Self::Fixed(stack),
            Some(stack) if id() != std::process::id() as libc::pid_t => Self::Fixed(stack),
            _ => Self::Main,
        }
    }

    /// All of it that exists now.
    pub fn range(self) -> AddressRange {
        match self {
            Self::Main => memory::main_stack(),
            Self::Fixed(range) => range,
        }
    }
}

/// Runs `work` with cancellation off, since cancellation would unwind through the collector.
#[inline]
pub fn uncancellable<R>(work: impl FnOnce() -> R) -> R {
    let mut state = 0;
    // SAFETY: both states are valid, and so is the place for the old one.
    unsafe {
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &mut state);
        let result = work();
        pthread_setcancelstate(state, null_mut());
        result
    }
}

/// A function that threads can ask to run as they end, among the destructors of keys.
#[derive(Clone, Copy)]
pub struct ExitHook(libc::pthread_key_t);

impl ExitHook {
    pub fn new(hook: extern "C" fn(*mut c_void)) -> io::Result<Self> {
        let mut key = 0;
        // SAFETY: `key` is a place for the result.
        match unsafe { libc::pthread_key_create(&mut key, Some(hook)) } {
            0 => Ok(Self(key)),
            error => Err(io::Error::from_raw_os_error(error)),
        }
    }

    /// Has it run once, if a round of destructors is left, and says whether it was not due already.
    /// It may call `malloc`.
    pub fn arm(self) -> bool {
        // SAFETY: the key is valid, and is never deleted.
        unsafe {
            libc::pthread_getspecific(self.0).is_null()
                && libc::pthread_setspecific(self.0, std::ptr::dangling()) == 0
        }
    }
}

/// Tells other threads whether one has ended, even if it ran no code of ours as it did.
///
/// The thread holds a robust mutex, which the kernel marks when its owner ends.
pub struct Liveness {
    id: libc::pid_t,
    /// `None` where the kernel has no robust mutexes.
    mutex: Option<Box<UnsafeCell<libc::pthread_mutex_t>>>,
    has_ended: bool,
}

impl Liveness {
    /// The calling thread's, which is not dropped before the thread has ended.
    pub fn new() -> Self {
        let mutex = Box::new(UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER));
        let mut attributes = MaybeUninit::uninit();
        // SAFETY: the attributes are initialised first, and the mutex has a place that lasts.
        let is_held = unsafe {
            libc::pthread_mutexattr_init(attributes.as_mut_ptr());
            libc::pthread_mutexattr_setrobust(attributes.as_mut_ptr(), libc::PTHREAD_MUTEX_ROBUST);
            // Only for a shared mutex does glibc check that the kernel keeps the list.
            libc::pthread_mutexattr_setpshared(
                attributes.as_mut_ptr(),
                libc::PTHREAD_PROCESS_SHARED,
            );
            libc::pthread_mutex_init(mutex.get(), attributes.as_ptr()) == 0
                && libc::pthread_mutex_lock(mutex.get()) == 0
        };
        Self { id: id(), mutex: is_held.then_some(mutex), has_ended: false }
    }

    /// Asks the kernel about a thread that does not answer. An emulator may accept the mutex and never mark it.
    pub fn inquire(&mut self) {
        self.has_ended |= super::signal::send(self.id, 0) == Err(libc::ESRCH);
    }

    pub fn has_ended(&mut self) -> bool {
        self.has_ended = self.has_ended
            || match &self.mutex {
                // SAFETY: it is initialised, and is unlocked only if this thread has just got it.
                Some(mutex) => unsafe {
                    libc::pthread_mutex_trylock(mutex.get()) == libc::EOWNERDEAD
                        && libc::pthread_mutex_unlock(mutex.get()) == 0
                },
                None => super::signal::send(self.id, 0).is_err(),
            };
        self.has_ended
    }
}
