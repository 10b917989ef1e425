//! An MMTk binding for one mutator thread.

mod mutator;
mod object_model;
mod scanning;
mod trigger;
mod world;

pub use mutator::{Bump, Compacting, FreeList, Generational, Mmtk, Snapshot};

use mmtk::util::options::{GCTriggerSelector, PlanSelector};
use mmtk::util::{Address, VMThread};
use mmtk::vm::VMBinding;
use mmtk::{MMTK, MMTKBuilder, memory_manager};
use std::sync::{OnceLock, atomic::Ordering::Relaxed};

#[derive(Default)]
pub struct Vm;

impl VMBinding for Vm {
    type VMObjectModel = Vm;
    type VMScanning = Vm;
    type VMCollection = Vm;
    type VMActivePlan = Vm;
    type VMReferenceGlue = Vm;
    type VMSlot = Address;
    type VMMemorySlice = std::ops::Range<Address>;

    const MIN_ALIGNMENT: usize = ALIGN;
    const MAX_ALIGNMENT: usize = ALIGN;
    const USE_ALLOCATION_OFFSET: bool = false;
    const ALLOC_END_ALIGNMENT: usize = ALIGN;
}

const ALIGN: usize = 8;
static INSTANCE: OnceLock<Box<MMTK<Vm>>> = OnceLock::new();

/// Starts MMTk with a fixed heap, or with its own sizing between 8 MiB and 4 GiB. Its true default, a
/// fixed half of the machine's memory, would never collect these workloads. `MMTK_*` environment variables
/// override the tuning options.
fn start(plan: PlanSelector, heap_bytes: Option<usize>) -> &'static MMTK<Vm> {
    let mut builder = MMTKBuilder::new_no_env_vars();
    let options = &mut builder.options;
    options.threads.set(2);
    options.transparent_hugepages.set(true);
    options.no_finalizer.set(true);
    options.no_reference_types.set(true);
    options.read_env_var_settings();
    options.plan.set(plan);
    scanning::SLOTS_ONLY.store(plan == PlanSelector::ConcurrentImmix, Relaxed);
    options.gc_trigger.set(match heap_bytes {
        Some(bytes) => {
            trigger::HEAP_PAGES.store(bytes.div_ceil(crate::os::PAGE), Relaxed);
            GCTriggerSelector::Delegated
        }
        None => GCTriggerSelector::DynamicHeapSize(8 << 20, 4 << 30),
    });
    let mmtk = INSTANCE.get_or_init(|| memory_manager::mmtk_init(&builder));
    mmtk.initialize_collection(VMThread::UNINITIALIZED);
    mmtk
}
