//! Anonymous memory.

use super::page_size;
use gleaner_api::{Address, AddressRange, Bytes, Error};

/// Zeroed, readable and writable addresses. A page takes memory only once it is written.
#[derive(Debug)]
pub(crate) struct Mapping(AddressRange);

impl Mapping {
    pub fn new(len: usize) -> Result<Self, Error> {
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), len, protection, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            let source = std::io::Error::last_os_error();
            let action = format!("reserve {} of addresses (lower max_heap)", Bytes(len));
            return Err(Error::Os { action, source });
        }
        Ok(Self(AddressRange::new(Address::of(start), len)))
    }

    pub fn range(&self) -> AddressRange {
        self.0
    }

    /// Asks for transparent huge pages in `range`. The kernel is free to refuse.
    pub fn prefer_huge_pages(&self, range: AddressRange) {
        // SAFETY: this advice changes no contents.
        unsafe { self.advise(range, libc::MADV_HUGEPAGE) };
    }

    /// Has the kernel back `range` with memory now. Before Linux 5.14 this does nothing.
    pub fn populate(&self, range: AddressRange) {
        // SAFETY: this advice changes no contents.
        unsafe { self.advise(range, libc::MADV_POPULATE_WRITE) };
    }

    /// Returns the whole pages of `range` to the system, and says whether all of it now reads zero.
    ///
    /// # Safety
    /// Nothing needs the contents of `range`.
    pub unsafe fn discard(&self, range: AddressRange) -> bool {
        // SAFETY: the caller's promise.
        unsafe { self.advise(range, libc::MADV_DONTNEED) == Some(range) }
    }

    /// Advises on the whole pages of `range`, and returns them if the kernel agreed.
    unsafe fn advise(&self, range: AddressRange, advice: libc::c_int) -> Option<AddressRange> {
        let (range, page) = (range.intersect(self.0), page_size());
        let pages = AddressRange::between(range.start.align_up(page), range.end().align_down(page));
        // SAFETY: the pages lie in this mapping, and the caller vouches for the advice.
        (pages.len > 0 && unsafe { libc::madvise(pages.start.as_ptr(), pages.len, advice) } == 0)
            .then_some(pages)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this value owns the mapping.
        unsafe { libc::munmap(self.0.start.as_ptr(), self.0.len) };
    }
}
