//! What a thread shares with the one that suspends it.
//!
//! Invariant `published`: a suspended thread has published its registers in a frame that is still
//! active, holds no lock of the library, and runs none of the program's code.
//!
//! Argument: a thread becomes suspended only from the state `BLOCKED` or in [`Thread::block`], and
//! leaves only through [`Thread::unblock`], which waits until it is resumed.
//!
//! Invariant `undisturbed`: no stop signal reaches a blocked thread. One is sent only on the step
//! from `RUNNING` to `SIGNALLED`, and the thread does not block until it has come.
//!
//! Ordering: every step is sequentially consistent, and so orders the thread's memory with the pause.

use crate::os::arch::Registers;
use crate::os::signal::{self, Deferred, Handler, Mask, SETXID};
use crate::os::{futex, thread};
use std::cell::UnsafeCell;
use std::ffi::c_int;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, AtomicU32};

const RUNNING: u32 = 0;
/// A stop signal is on its way.
const SIGNALLED: u32 = 1;
/// It has come, and the thread blocks as soon as it may.
const REQUESTED: u32 = 2;
/// The thread is in a call that may wait.
const BLOCKED: u32 = 3;
/// It is, and must not go on afterwards.
const SUSPENDED: u32 = 4;
/// It would go on, and sleeps.
const PARKED: u32 = 5;
/// It may go on. The next pause lets it, so that pauses cannot starve it.
const WAKING: u32 = 6;

/// The signal that the program has chosen for stops, or 0. It changes only while no heap exists.
static CHOSEN_SIGNAL: AtomicI32 = AtomicI32::new(0);

pub fn choose_stop_signal(signal: c_int) {
    CHOSEN_SIGNAL.store(signal, Relaxed);
}

fn chosen_signal() -> Option<c_int> {
    Some(CHOSEN_SIGNAL.load(Relaxed)).filter(|&signal| signal != 0)
}

/// The signal that stops threads if the program has chosen it, or if glibc's own cannot.
pub fn stop_signal() -> c_int {
    chosen_signal().unwrap_or(signal::SIGPWR)
}

/// The signal that the library must not block on its own account.
pub fn spared_signal() -> c_int {
    chosen_signal().unwrap_or(SETXID)
}

/// A thread that has used the collector. The record lasts until the thread has ended.
#[derive(Default)]
pub struct Thread {
    state: AtomicU32,
    /// Valid while the thread is blocked or suspended.
    registers: AtomicPtr<Registers>,
    /// Its id in the kernel.
    id: AtomicI32,
    /// Each is set before that signal is sent, and cleared by its handler.
    owes_stop: AtomicBool,
    owes_setxid: AtomicBool,
    /// Only the thread itself uses this.
    pub deferred: UnsafeCell<Deferred>,
}

impl Thread {
    /// Called by the thread itself at first, and again in the child of a fork.
    pub fn reset(&self) {
        self.id.store(thread::id(), SeqCst);
        self.state.store(RUNNING, SeqCst);
        self.owes_stop.store(false, SeqCst);
        self.owes_setxid.store(false, SeqCst);
    }

    /// Whether the caller is this thread, and not a child of `vfork` that borrows its storage.
    pub fn is_caller(&self) -> bool {
        self.id.load(Relaxed) == thread::id()
    }

    #[inline]
    fn step(&self, from: u32, to: u32) -> bool {
        self.state.compare_exchange(from, to, SeqCst, SeqCst).is_ok()
    }

    pub fn registers(&self) -> *const Registers {
        self.registers.load(Relaxed)
    }

    /// Lets pauses go on without the calling thread, and says whether it is this one.
    ///
    /// # Safety
    /// The thread runs, and keeps the invariant `published` for `registers` until it unblocks.
    #[inline]
    pub unsafe fn block(&self, registers: *const Registers) -> bool {
        self.registers.store(registers.cast_mut(), Relaxed);
        self.step(RUNNING, BLOCKED) || self.suspend_self()
    }

    #[cold]
    fn suspend_self(&self) -> bool {
        if !self.is_caller() {
            return false;
        }
        // A signal that is masked cannot disturb the call, and would be awaited for ever.
        while !(self.step(REQUESTED, SUSPENDED)
            || Mask::current().contains(SETXID) && self.step(SIGNALLED, SUSPENDED))
        {
            std::thread::yield_now();
        }
        true
    }

    /// Called by the thread itself after [`block`](Self::block). It waits for the pause to end.
    #[inline]
    pub fn unblock(&self) {
        // A child of `clone` that shares the thread's storage may have done so already.
        while !self.step(BLOCKED, RUNNING) && self.state.load(SeqCst) >= BLOCKED {
            if self.step(SUSPENDED, PARKED) {
                while !self.step(WAKING, RUNNING) {
                    futex::wait(&self.state, PARKED);
                }
                return;
            }
        }
    }

    /// Called by the thread's handler. Says whether `signal` was sent by a pause.
    pub fn receive(&self, signal: c_int) -> bool {
        let owed = if signal == SETXID { &self.owes_setxid } else { &self.owes_stop };
        let is_ours = owed.swap(false, SeqCst);
        if is_ours {
            self.step(SIGNALLED, REQUESTED);
        }
        is_ours
    }

    /// Whether a pause waits for the thread to block.
    pub fn is_requested(&self) -> bool {
        self.state.load(SeqCst) == REQUESTED
    }

    /// Takes the next step toward suspending the thread, and says whether it is suspended. If it
    /// `is_late`, it may have blocked the chosen signal, and gets glibc's too.
    ///
    /// # Safety
    /// One thread at a time suspends others. `handler` calls [`receive`](Self::receive), and meets
    /// the contract of [`signal::catch_setxid`].
    pub unsafe fn suspend(&self, handler: Handler, is_late: bool) -> bool {
        let id = self.id.load(Relaxed);
        // Both signals may queue, so only one of each is ever on its way.
        let send = |signal: c_int, owed: &AtomicBool| {
            owed.swap(true, SeqCst) || signal::send(id, signal).is_ok() || !owed.swap(false, SeqCst)
        };
        // SAFETY: the caller's promise.
        let by_setxid =
            || unsafe { signal::catch_setxid(handler) } && send(SETXID, &self.owes_setxid);
        if self.step(RUNNING, SIGNALLED) || is_late && self.state.load(SeqCst) == SIGNALLED {
            let prefers_chosen = chosen_signal().is_some() && !self.owes_stop.load(SeqCst);
            if prefers_chosen || !by_setxid() {
                // SAFETY: the caller's promise. The program may have reset the handler.
                unsafe { signal::catch(stop_signal(), handler) };
                send(stop_signal(), &self.owes_stop);
            }
        }
        self.step(BLOCKED, SUSPENDED) || matches!(self.state.load(SeqCst), SUSPENDED | PARKED)
    }

    /// Lets a suspended thread go on.
    pub fn resume(&self) {
        if !self.step(SUSPENDED, BLOCKED) && self.step(PARKED, WAKING) {
            futex::wake_all(&self.state);
        }
    }
}
