//! How a thread enters and leaves the library, and how it answers a request to stop.
//!
//! Invariant `safe stop`: a thread stops only where it holds no lock of the library and has no
//! half-made object.
//!
//! Argument: it is `busy` wherever that could be otherwise. A pause sets `request` and then sends
//! the signal. The handler answers at once unless the thread is busy, and a thread looks at
//! `request` after it clears `busy`, so one of the two always answers.
//!
//! Ordering: `busy` is shared only with the thread's own handler, so compiler fences order it.

use super::{Mutator, fork, pause, world};
use crate::{arch, os};
use std::cell::Cell;
use std::ffi::c_int;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, compiler_fence};

/// A thread's own state. All zeros is a thread that the collector does not know.
pub struct Local {
    busy: AtomicBool,
    /// Another thread wants an answer. The release store pairs with the swap in `answer`.
    request: AtomicBool,
    /// The thread counts as stopped for a fork, but runs on; see `fork`.
    excused: AtomicBool,
    /// Null unless the thread is registered.
    mutator: AtomicPtr<Mutator>,
    /// The same, but null while allocation must take the slow path.
    fast: AtomicPtr<Mutator>,
    /// How many stop signals the thread has had.
    pub signals: AtomicUsize,
    /// Rounds of key destructors that the thread can still stay registered for.
    pub rounds_left: Cell<u8>,
    /// The thread is past its last destructor of ours, so it is registered only during a call.
    pub departed: Cell<bool>,
    pub is_finalizing: Cell<bool>,
}

const _: () = assert!(size_of::<Local>() <= arch::LOCAL_SIZE && align_of::<Local>() <= 8);

/// Whether a call may register the thread, and start the collector.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Collector,
    /// The call has nothing to do unless the collector is running.
    OnlyIfRunning,
}

impl Local {
    #[inline(always)]
    pub fn get() -> &'static Self {
        // SAFETY: the block fits, zeros are valid, and the type is not `Sync`, so the reference
        // stays on this thread.
        unsafe { &*arch::local_block().as_ptr() }
    }

    #[inline(always)]
    pub fn is_busy(&self) -> bool {
        self.busy.load(Relaxed)
    }

    #[inline(always)]
    pub fn enter(&self) {
        self.busy.store(true, Relaxed);
        compiler_fence(SeqCst);
    }

    /// Leaves the library, and says whether a request waits for [`answer_late`](Self::answer_late).
    #[inline(always)]
    #[must_use]
    pub fn leave_quickly(&self) -> bool {
        compiler_fence(SeqCst);
        self.busy.store(false, Relaxed);
        compiler_fence(SeqCst);
        self.request.load(Relaxed)
    }

    #[inline(always)]
    pub fn leave(&self) {
        if self.leave_quickly() {
            self.answer_late();
        }
    }

    /// The mutator, if allocation may use it without more ado. The thread is busy.
    #[inline(always)]
    pub fn fast(&self) -> *mut Mutator {
        self.fast.load(Relaxed)
    }

    pub fn mutator(&self) -> *mut Mutator {
        self.mutator.load(Relaxed)
    }

    pub fn set_mutator(&self, mutator: *mut Mutator) {
        self.mutator.store(mutator, Relaxed);
        self.fast.store(mutator, Relaxed);
    }

    /// Asks the thread to answer. The caller then signals it.
    pub fn ask(&self) {
        self.request.store(true, Release);
    }

    pub fn is_excused(&self) -> bool {
        self.excused.load(Acquire)
    }

    /// Answers the requests that came while the thread was busy, and any that come meanwhile.
    #[cold]
    #[inline(never)]
    pub fn answer_late(&self) {
        let errno = os::errno();
        loop {
            self.enter();
            self.answer();
            if !self.leave_quickly() {
                return os::set_errno(errno);
            }
        }
    }

    fn answer(&self) {
        if !self.request.swap(false, Acquire) || self.mutator().is_null() {
            return;
        }
        if fork::is_under_way() {
            return self.excuse();
        }
        self.recall();
        if world::is_closing() {
            world::unregister(self);
        } else {
            // SAFETY: the mutator is this thread's, and no call is using it.
            pause::park(unsafe { &mut *self.mutator() });
        }
    }

    fn excuse(&self) {
        if !self.excused.swap(true, Release) {
            self.fast.store(null_mut(), Relaxed);
            // SAFETY: every use of the mutator comes after `recall`, and no stack is scanned in a
            // fork's pause.
            unsafe { Mutator::enter_blocked(self.mutator()) };
        }
    }

    /// Makes an excused thread an ordinary one again, once the fork's pause is over.
    pub fn recall(&self) {
        if self.is_excused() {
            // SAFETY: `excuse` blocked it.
            unsafe { Mutator::leave_blocked(self.mutator()) };
            self.fast.store(self.mutator(), Relaxed);
            self.excused.store(false, Release);
        }
    }
}

pub extern "C" fn on_stop_signal(_signal: c_int) {
    let local = Local::get();
    local.signals.fetch_add(1, Relaxed);
    if !local.is_busy() {
        local.answer_late();
    }
}

/// Runs `work` with no stop in it.
#[inline]
pub fn unstoppable<R>(work: impl FnOnce() -> R) -> R {
    let local = Local::get();
    let was_busy = local.is_busy();
    local.enter();
    let result = work();
    if !was_busy {
        local.leave();
    }
    result
}

/// Runs `work` inside the library, with this thread's mutator, and keeps `errno`.
///
/// The result is `None` if there is no collector to be had, or if the thread is inside already:
/// in a signal handler of the program's, or in a wrapped call that the library made.
#[inline]
pub fn with<R>(need: Need, work: impl FnOnce(&mut Mutator) -> R) -> Option<R> {
    let local = Local::get();
    if local.is_busy() {
        return None;
    }
    let errno = os::errno();
    local.enter();
    if local.fast().is_null() {
        make_ready(local, need);
    }
    // SAFETY: the mutator is this thread's, and no other call can start while the thread is busy.
    let result = unsafe { local.mutator().as_mut() }.map(work);
    if local.departed.get() {
        world::unregister(local);
    }
    local.leave();
    os::set_errno(errno);
    result
}

#[cold]
fn make_ready(local: &Local, need: Need) {
    if local.mutator().is_null() {
        os::uncancellable(|| world::register(local, need));
    } else {
        local.recall();
    }
}
