//! Whether a heap serves one thread or many.

mod sealed {
    pub trait Sealed {}
}

/// [`Local`] or [`Shared`].
pub trait Mode: sealed::Sealed + 'static {
    /// Whether other threads may use the heap.
    const IS_SHARED: bool;
}

/// A heap that takes any value, and on every plan does all tracing and dropping on its own thread.
#[derive(Debug)]
pub enum Local {}

/// A heap that takes `Send + Sync` values, serves many threads, and may collect in the background.
#[derive(Debug)]
pub enum Shared {}

impl sealed::Sealed for Local {}
impl sealed::Sealed for Shared {}

impl Mode for Local {
    const IS_SHARED: bool = false;
}

impl Mode for Shared {
    const IS_SHARED: bool = true;
}

/// A mode whose heaps may hold a `T`. Only code that is generic over the mode has to name it.
pub trait Admits<T: ?Sized>: Mode + admits::Sealed<T> {}

impl<T: ?Sized> Admits<T> for Local {}
impl<T: ?Sized + Send + Sync> Admits<T> for Shared {}

/// Without this, another crate could implement `Admits<ItsOwnType>` for `Shared`.
mod admits {
    pub trait Sealed<T: ?Sized> {}

    impl<T: ?Sized> Sealed<T> for super::Local {}
    impl<T: ?Sized + Send + Sync> Sealed<T> for super::Shared {}
}
