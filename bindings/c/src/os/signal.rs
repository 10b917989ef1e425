//! Signals: masks, handlers, and the two that can stop a thread.
//!
//! The usual one is [`SETXID`], by which glibc has every thread change its user id. No call of glibc
//! lets a program block it, wait for it or handle it, so it takes nothing from the program. Its
//! handler is replaced by one that passes glibc's own signals on.

use super::arch::syscall;
use gleaner::{Address, AddressRange};
use std::ffi::{c_int, c_void};
use std::mem::{transmute, zeroed};
use std::ptr::null_mut;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

pub use libc::{SIGPWR, pthread_sigmask, siginfo_t, sigprocmask, sigset_t, timespec, ucontext_t};

// They are cancellation points, and cancellation unwinds.
unsafe extern "C-unwind" {
    pub fn sigsuspend(mask: *const sigset_t) -> c_int;
    pub fn sigwait(set: *const sigset_t, signal: *mut c_int) -> c_int;
    pub fn sigtimedwait(
        set: *const sigset_t,
        info: *mut siginfo_t,
        limit: *const timespec,
    ) -> c_int;
}

/// glibc's `SIGCANCEL`.
const CANCEL: c_int = 32;

/// glibc's `SIGSETXID`.
pub const SETXID: c_int = 33;

/// The highest signal.
pub const LAST: c_int = 64;

/// The handler that glibc had for [`SETXID`], and the one that has replaced it.
static GLIBCS_HANDLER: AtomicUsize = AtomicUsize::new(0);
static OWN_HANDLER: AtomicUsize = AtomicUsize::new(0);

/// A handler. One that takes only the signal can be called as this too.
pub type Handler = unsafe extern "C-unwind" fn(c_int, *mut siginfo_t, *mut c_void);

/// A set of signals, as the kernel has it. glibc's functions would leave out its own.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Mask(u64);

impl Mask {
    /// The signals by which a thread learns of what it has just done itself.
    pub const SYNCHRONOUS: Self = {
        use libc::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP};
        Self(0)
            .with(SIGSEGV)
            .with(SIGBUS)
            .with(SIGILL)
            .with(SIGFPE)
            .with(SIGTRAP)
            .with(SIGSYS)
            .with(SIGABRT)
    };

    /// All others, but for glibc's own.
    pub const ASYNCHRONOUS: Self = Self(!Self::SYNCHRONOUS.with(CANCEL).with(SETXID).0);

    pub const ALL: Self = Self(u64::MAX);

    pub const CANCELLATION: Self = Self(0).with(CANCEL);

    const fn with(self, signal: c_int) -> Self {
        Self(self.0 | 1 << (signal - 1))
    }

    pub fn without(self, signal: c_int) -> Self {
        Self(self.0 & !(1 << (signal - 1)))
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn contains(self, signal: c_int) -> bool {
        self.with(signal) == self
    }

    /// The mask that the thread gets back when its handler returns.
    pub fn saved_in(context: &ucontext_t) -> Self {
        // SAFETY: a set starts with the kernel's word.
        Self(unsafe { *(&raw const context.uc_sigmask).cast() })
    }

    pub fn save_in(self, context: &mut ucontext_t) {
        // SAFETY: as above.
        unsafe { *(&raw mut context.uc_sigmask).cast() = self.0 };
    }

    /// The calling thread's.
    pub fn current() -> Self {
        Self(0).apply(libc::SIG_BLOCK)
    }

    /// Makes this the calling thread's.
    pub fn install(self) {
        self.apply(libc::SIG_SETMASK);
    }

    /// Runs `work` with these signals blocked too.
    #[inline]
    pub fn block_during<R>(self, work: impl FnOnce() -> R) -> R {
        let before = self.apply(libc::SIG_BLOCK);
        let result = work();
        before.install();
        result
    }

    /// Returns the old mask.
    fn apply(self, how: c_int) -> Self {
        let mut old = 0;
        let (new, place) = ((&raw const self.0) as usize, (&raw mut old) as usize);
        // SAFETY: the kernel reads one set of this size, and writes another.
        unsafe { syscall(libc::SYS_rt_sigprocmask, [how as usize, new, place, size_of::<u64>()]) };
        Self(old)
    }

    /// The signals that wait for the calling thread.
    pub fn pending() -> Self {
        let mut pending = Self(0);
        let arguments = [(&raw mut pending.0) as usize, size_of::<u64>()];
        // SAFETY: the kernel writes one set of this size.
        unsafe { syscall(libc::SYS_rt_sigpending, arguments) };
        pending
    }

    /// Whether this mask lets in any of `signals` that has a handler, but for glibc's and `own`.
    pub fn admits_a_handler(self, signals: Self, own: c_int) -> bool {
        let is_open = |&signal: &c_int| signals.contains(signal) && !self.contains(signal);
        let is_handled =
            |signal| Action::swap(signal, None).is_some_and(|it| it.handler > libc::SIG_IGN);
        (1..=LAST)
            .filter(|&signal| signal != SETXID && signal != own)
            .filter(is_open)
            .any(is_handled)
    }
}

/// The kernel's record of what a signal does, which is not glibc's.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Action {
    pub handler: usize,
    /// The first half has them all.
    pub flags: [c_int; 2],
    restorer: usize,
    mask: u64,
}

impl Action {
    fn swap(signal: c_int, new: Option<&Self>) -> Option<Self> {
        let mut old = Self::default();
        let (new, place) = (new.map_or(0, |it| (&raw const *it) as usize), (&raw mut old) as usize);
        // SAFETY: each is null or a record, and a new one has a handler that suits the signal.
        let result = unsafe {
            syscall(libc::SYS_rt_sigaction, [signal as usize, new, place, size_of::<u64>()])
        };
        (result == 0).then_some(old)
    }
}

/// Whether `signal` can be caught, and is not one by which the processor reports a fault.
pub fn can_stop_threads(signal: c_int) -> bool {
    use libc::{SIGBUS, SIGFPE, SIGILL, SIGKILL, SIGSEGV, SIGSTOP};
    let unfit = [SIGKILL, SIGSTOP, SIGSEGV, SIGBUS, SIGILL, SIGFPE];
    (1..=libc::SIGSYS).contains(&signal) && !unfit.contains(&signal)
        || (libc::SIGRTMIN()..=libc::SIGRTMAX()).contains(&signal)
}

/// Has `handler` take `signal`, with all others blocked. Calls that it interrupts resume, if the
/// kernel can resume them.
///
/// # Safety
/// The handler is safe at any point of the program.
pub unsafe fn catch(signal: c_int, handler: Handler) {
    // SAFETY: zeros are a valid action, a set is plain bits, and the caller's promise.
    unsafe {
        let mut action: libc::sigaction = zeroed();
        (&raw mut action.sa_mask).write_bytes(u8::MAX, 1);
        (action.sa_sigaction, action.sa_flags) =
            (handler as usize, libc::SA_RESTART | libc::SA_SIGINFO);
        libc::sigaction(signal, &action, null_mut());
    }
}

/// As [`catch`], for [`SETXID`]. Says whether glibc has the handler there that it is known to install
/// for a second thread.
///
/// # Safety
/// As for `catch`. Calls do not overlap, and the handler passes glibc's signals to [`pass_on`].
pub unsafe fn catch_setxid(handler: Handler) -> bool {
    // glibc may have installed its own again, as another copy of it does.
    let Some(old) = Action::swap(SETXID, None) else { return false };
    let is_handled = old.handler > libc::SIG_IGN && old.flags[0] & libc::SA_SIGINFO != 0;
    let is_usable = is_handled && libc::SIGRTMIN() > SETXID;
    if is_usable && old.handler != OWN_HANDLER.load(SeqCst) {
        GLIBCS_HANDLER.store(old.handler, SeqCst);
        OWN_HANDLER.store(handler as usize, SeqCst);
        let flags = [old.flags[0] & !libc::SA_ONSTACK, 0];
        Action::swap(SETXID, Some(&Action { handler: handler as usize, flags, mask: !0, ..old }));
    }
    is_usable
}

/// Gives a [`SETXID`] to glibc.
///
/// # Safety
/// These are the arguments of the handler that [`catch_setxid`] installed.
pub unsafe fn pass_on(info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: glibc's handler was saved before it was replaced.
    unsafe { transmute::<usize, Handler>(GLIBCS_HANDLER.load(SeqCst))(SETXID, info, context) };
}

/// Sends `signal` to the thread of this process that has this kernel id. The error is an `errno`.
pub fn send(thread: libc::pid_t, signal: c_int) -> Result<(), c_int> {
    let arguments = [std::process::id() as usize, thread as usize, signal as usize];
    // SAFETY: the kernel checks all arguments.
    match unsafe { syscall(libc::SYS_tgkill, arguments) } {
        0 => Ok(()),
        error => Err(-error as c_int),
    }
}

pub fn without(mut set: sigset_t, signal: c_int) -> sigset_t {
    // SAFETY: a set starts with the kernel's word.
    unsafe { *(&raw mut set).cast::<u64>() &= !(1 << (signal - 1)) };
    set
}

/// The calling thread's alternate stack, unless it has none or a handler has disarmed it.
pub fn alternate_stack() -> Option<AddressRange> {
    let mut stack = libc::stack_t { ss_sp: null_mut(), ss_flags: libc::SS_DISABLE, ss_size: 0 };
    // SAFETY: this only reports into `stack`.
    unsafe { syscall(libc::SYS_sigaltstack, [0, (&raw mut stack) as usize]) };
    range_of(&stack)
}

pub fn range_of(stack: &libc::stack_t) -> Option<AddressRange> {
    (stack.ss_flags & libc::SS_DISABLE == 0)
        .then(|| AddressRange::new(Address::of(stack.ss_sp), stack.ss_size))
}

/// A signal whose handler is yet to run.
struct Arrival {
    handler: Handler,
    info: siginfo_t,
    /// The mask that the handler would have returned to.
    after: Mask,
}

/// The signals that came to a thread at a bad moment. Until they are delivered it has every
/// asynchronous signal blocked, so later ones wait in the kernel, in their order.
///
/// There are several if the kernel had nested their handlers. The innermost comes first.
#[derive(Default)]
pub struct Deferred {
    arrivals: [Option<Arrival>; 4],
    /// The mask that the first handler would have run with.
    first_mask: Option<Mask>,
}

impl Deferred {
    /// Called in place of `handler`, and says whether there was room. `spared` stays unblocked.
    ///
    /// # Safety
    /// `this` is the calling thread's, and is in use nowhere but in this function.
    pub unsafe fn add(
        this: *mut Self,
        handler: Handler,
        info: &siginfo_t,
        context: &mut ucontext_t,
        spared: c_int,
    ) -> bool {
        let blocked = Mask::ASYNCHRONOUS.without(spared);
        let (during, after) = (blocked.apply(libc::SIG_BLOCK), Mask::saved_in(context));
        // SAFETY: the caller's promise, and no handler can nest from here on.
        let Self { arrivals, first_mask } = unsafe { &mut *this };
        after.union(blocked).save_in(context);
        first_mask.get_or_insert(during);
        let free = arrivals.iter_mut().find(|it| it.is_none());
        free.map(|free| *free = Some(Arrival { handler, info: *info, after })).is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.first_mask.is_none()
    }

    /// Runs the handlers, as if their signals had come now.
    ///
    /// # Safety
    /// The thread may run the program's code.
    pub unsafe fn deliver(self) {
        self.first_mask.into_iter().for_each(Mask::install);
        for Arrival { handler, mut info, after } in self.arrivals.into_iter().flatten() {
            // SAFETY: zeros are a valid context, and the program installed the handler.
            unsafe {
                let mut context: ucontext_t = zeroed();
                libc::getcontext(&mut context);
                after.save_in(&mut context);
                handler(info.si_signo, &mut info, (&raw mut context).cast());
                Mask::saved_in(&context).install();
            }
        }
    }

    /// Restores the mask and runs nothing, in the child of a fork.
    pub fn discard(self) {
        self.arrivals.iter().flatten().last().inspect(|outermost| outermost.after.install());
    }
}
