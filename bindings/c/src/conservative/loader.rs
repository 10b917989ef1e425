//! The data and the thread-local storage of the program and its libraries.

use crate::arch;
use gleaner::{Address, AddressRange};
use std::ffi::{c_int, c_void};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// A library's thread-local variables.
#[derive(Clone, Copy)]
pub struct TlsModule {
    /// Its index in each thread's vector of blocks.
    pub id: usize,
    pub size: usize,
}

/// What was loaded at the last [`refresh`](Self::refresh).
#[derive(Default)]
pub struct Loaded {
    /// The writable segments.
    pub data: Vec<AddressRange>,
    pub tls: Vec<TlsModule>,
    /// Bytes of TLS that lie at a fixed place next to each thread pointer, or 0 if glibc won't say.
    static_tls: usize,
}

/// Calls `visit` for each loaded object, under the loader's lock, until it gives `false`.
fn each_object(mut visit: &mut dyn FnMut(&libc::dl_phdr_info) -> bool) {
    unsafe extern "C" fn call(info: *mut libc::dl_phdr_info, _: usize, to: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid record, and the closure from below.
        c_int::from(!unsafe { (*to.cast::<&mut dyn FnMut(&libc::dl_phdr_info) -> bool>())(&*info) })
    }
    // SAFETY: the closure outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(call), (&raw mut visit).cast()) };
}

/// Runs `work` while no other thread can add a library to the list or unmap one. The lock is
/// recursive, so `work` may look at the list.
pub fn hold<R>(work: impl FnOnce() -> R) -> R {
    let (mut work, mut result) = (Some(work), None);
    each_object(&mut |_| {
        result = work.take().map(|work| work());
        false
    });
    result.expect("the program itself is always loaded")
}

/// Asks glibc, through the symbols that it has for debuggers and sanitizers.
fn static_tls_size() -> Option<usize> {
    // SAFETY: the names are strings, and these are the types that glibc gives them.
    unsafe {
        let find = |name: &std::ffi::CStr| {
            Some(libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr())).filter(|it| !it.is_null())
        };
        let get_info: unsafe extern "C" fn(*mut usize, *mut usize) =
            std::mem::transmute(find(c"_dl_get_tls_static_info")?);
        let (mut size, mut align) = (0, 0);
        get_info(&mut size, &mut align);
        // Below the thread pointer, the size includes the thread's control block above it.
        let control = *find(c"_thread_db_sizeof_pthread")?.cast::<u32>() as usize;
        size.checked_sub(if arch::TLS_BELOW { control } else { 0 })
    }
}

impl Loaded {
    /// An empty list. The first call takes a lock of the loader.
    pub fn new() -> Self {
        // No lock of ours is held meanwhile, as a library's constructor may be allocating.
        static STATIC_TLS: AtomicUsize = AtomicUsize::new(usize::MAX);
        if STATIC_TLS.load(Relaxed) == usize::MAX {
            STATIC_TLS.store(static_tls_size().unwrap_or(0), Relaxed);
        }
        Self { static_tls: STATIC_TLS.load(Relaxed), ..Self::default() }
    }

    /// The static TLS of the thread with this thread pointer.
    pub fn static_tls(&self, pointer: Address) -> AddressRange {
        let start = if arch::TLS_BELOW { pointer - self.static_tls } else { pointer };
        AddressRange::new(start, self.static_tls)
    }

    /// Lists what is loaded now. The list stays true only within [`hold`].
    pub fn refresh(&mut self) {
        self.data.clear();
        self.tls.clear();
        each_object(&mut |info| {
            self.add(info);
            true
        });
    }

    fn add(&mut self, info: &libc::dl_phdr_info) {
        // SAFETY: the loader gives this many headers.
        let headers = unsafe { std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()) };
        let range = |header: &libc::Elf64_Phdr| {
            let start = info.dlpi_addr.wrapping_add(header.p_vaddr) as usize;
            AddressRange::new(Address::new(start), header.p_memsz as usize)
        };
        // What is read-only once it is relocated can hold no pointer into the heap.
        let constant = headers.iter().find(|it| it.p_type == libc::PT_GNU_RELRO).map(range);
        for header in headers {
            let whole = range(header);
            if header.p_type == libc::PT_LOAD && header.p_flags & libc::PF_W != 0 {
                let skipped = constant.filter(|constant| constant.contains(whole.start));
                let start = skipped.map_or(whole.start, |it| it.end().min(whole.end()));
                self.data.push(AddressRange::between(start, whole.end()));
            } else if header.p_type == libc::PT_TLS {
                self.tls.push(TlsModule { id: info.dlpi_tls_modid, size: whole.len });
            }
        }
    }
}
