//! Turning errors and panics into results that C can test.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};

pub type Failure = Box<dyn std::error::Error>;

thread_local! {
    static LAST: RefCell<CString> = RefCell::default();
}

/// Runs `work`, and keeps the reason for `gleaner_last_error` if it fails or panics.
pub fn attempt<T>(work: impl FnOnce() -> Result<T, Failure>) -> Option<T> {
    let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        Err(text.or(panic.downcast_ref().copied()).unwrap_or("the collector panicked").into())
    });
    outcome.map_err(remember).ok()
}

#[cold]
fn remember(failure: Failure) {
    let message = CString::new(failure.to_string().replace('\0', " ")).unwrap_or_default();
    // A thread that is ending may have lost the variable already.
    _ = LAST.try_with(|last| last.replace(message));
}

/// As [`attempt`], giving 0 or -1.
pub fn status(work: impl FnOnce() -> Result<(), Failure>) -> c_int {
    attempt(work).map_or(-1, |()| 0)
}

/// As [`attempt`], giving a box that C owns, or null.
pub fn boxed<T>(work: impl FnOnce() -> Result<T, Failure>) -> Option<Box<T>> {
    attempt(work).map(Box::new)
}

/// A string argument, with null as the empty string.
///
/// # Safety
/// `text` is null or a string.
pub unsafe fn text(text: *const c_char) -> String {
    // SAFETY: the caller's promise.
    if text.is_null() { c"" } else { unsafe { CStr::from_ptr(text) } }.to_string_lossy().into()
}

#[unsafe(no_mangle)]
extern "C" fn gleaner_last_error() -> *const c_char {
    LAST.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}
