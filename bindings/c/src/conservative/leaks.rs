//! The search for blocks that became unreachable without `free`.

use super::block::Blocks;
use crate::os;
use gleaner::Address;
use std::collections::BTreeMap;
use std::ffi::{CStr, c_char};

/// The address that an allocation returned to, and the size that it asked for.
type Origin = (Address, usize);

#[derive(Default)]
pub struct Leaks {
    /// The blocks that have not been freed.
    pub open: BTreeMap<Address, Origin>,
    /// How many were lost since the last report.
    pub lost: Lost,
    /// How many were ever lost.
    pub total: u64,
}

#[derive(Default)]
pub struct Lost(BTreeMap<Origin, usize>);

impl Leaks {
    /// Notes the open blocks that a collection has just reclaimed.
    pub fn find(&mut self, blocks: &Blocks) {
        for (_, origin) in self.open.extract_if(.., |&start, _| !blocks.is_allocated(start)) {
            *self.lost.0.entry(origin).or_default() += 1;
            self.total += 1;
        }
    }
}

impl Lost {
    /// Logs a line for each site and size. This calls the loader, so the thread must not be busy.
    pub fn report(self) {
        for ((site, size), count) in self.0 {
            let (plural, site) = (if count == 1 { "" } else { "s" }, describe(site));
            os::log(&format!("[gleaner] leak: {count} block{plural} of {size} bytes from {site}"));
        }
    }
}

/// The call before `site` as `addr2line` wants it, with its function if that is exported.
fn describe(site: Address) -> String {
    const RTLD_DL_LINKMAP: libc::c_int = 2;
    let call = site - 1;
    // SAFETY: zeros are a valid record, and the loader fills it with strings or null. A link map
    // starts with the difference between addresses in memory and in the file.
    unsafe {
        let text = |name: *const c_char| CStr::from_ptr(name).to_string_lossy();
        let (mut info, mut map) = (std::mem::zeroed::<libc::Dl_info>(), std::ptr::null_mut());
        if libc::dladdr1(call.as_ptr(), &mut info, &mut map, RTLD_DL_LINKMAP) == 0 {
            return format!("{:#x}", call.get());
        }
        let place = format!("{}+{:#x}", text(info.dli_fname), call.get() - *map.cast::<usize>());
        if info.dli_sname.is_null() { place } else { format!("{place} ({})", text(info.dli_sname)) }
    }
}
