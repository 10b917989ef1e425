//! Logging barriers: a side bit lets one thread enter each place in a buffer, once.

use super::{CARD, Remembered, RememberedSet};
use gleaner_api::sync::{BUFFER_CAPACITY, Queue};
use gleaner_api::{Address, AddressRange, Error, ObjectRef};
use gleaner_heap::{Bitmap, SideTables};
use std::mem::take;

/// Entries, each logged once for an address that stands for it.
struct Log<T> {
    logged: Bitmap,
    full: Queue<Vec<T>>,
}

impl<T> Log<T> {
    fn new(logged: Bitmap) -> Self {
        Self { logged, full: Queue::default() }
    }

    #[inline(always)]
    fn add(&self, buffer: &mut Vec<T>, key: Address, entry: T) {
        if self.logged.is_clear(key) && self.logged.set(key) {
            if buffer.len() == buffer.capacity() {
                self.renew(buffer);
            }
            buffer.push(entry);
        }
    }

    #[cold]
    fn renew(&self, buffer: &mut Vec<T>) {
        self.flush(buffer);
        buffer.reserve_exact(BUFFER_CAPACITY);
    }

    fn flush(&self, buffer: &mut Vec<T>) {
        match buffer.len() {
            0 => {}
            // A thread that blocks often must not hand over a whole buffer for each entry.
            1..BUFFER_CAPACITY => self.full.push(buffer.extract_if(.., |_| true).collect()),
            _ => self.full.push(take(buffer)),
        }
    }

    fn take(&self, key: impl Fn(&T) -> Address) -> Vec<Vec<T>> {
        let buffers: Vec<Vec<T>> = std::iter::from_fn(|| self.full.pop()).collect();
        buffers.iter().flatten().for_each(|entry| self.logged.clear_alone(key(entry)));
        buffers
    }
}

/// Remembers the objects that were stored into. One above 512 bytes is logged by parts of that size.
pub struct ObjectLog(Log<(ObjectRef, Address)>);

// SAFETY: of the threads that log a part, exactly one sets its bit and buffers it.
unsafe impl RememberedSet for ObjectLog {
    type Buffer = Vec<(ObjectRef, Address)>;

    fn new(tables: &SideTables) -> Result<Self, Error> {
        Bitmap::new(tables).map(|logged| Self(Log::new(logged)))
    }

    #[inline(always)]
    fn remember_part(&self, buffer: &mut Self::Buffer, holder: ObjectRef, place: Address) {
        let part = holder.address() + (place - holder.address()) / CARD * CARD;
        self.0.add(buffer, part, (holder, part));
    }

    #[inline(always)]
    fn prefetch(&self, _holder: ObjectRef, slot: Address) {
        self.0.logged.prefetch(slot);
    }

    fn flush(&self, buffer: &mut Self::Buffer) {
        self.0.flush(buffer);
    }

    fn take(&self, _extent: AddressRange) -> Remembered {
        let entries = self.0.take(|&(_, part)| part).into_iter().flatten();
        let parts = entries.map(|(holder, part)| (holder, AddressRange::new(part, CARD))).collect();
        Remembered { parts, ..Remembered::default() }
    }
}

/// Remembers the very slots that were stored into, so a minor collection reads nothing else.
///
/// Whole-object changes, slots outside the heap and 32-bit slots go to an [`ObjectLog`].
pub struct FieldLog {
    slots: Log<Address>,
    parts: ObjectLog,
}

// SAFETY: as for `ObjectLog`, in both logs.
unsafe impl RememberedSet for FieldLog {
    type Buffer = (Vec<Address>, <ObjectLog as RememberedSet>::Buffer);

    fn new(tables: &SideTables) -> Result<Self, Error> {
        Ok(Self { slots: Log::new(Bitmap::new(tables)?), parts: ObjectLog::new(tables)? })
    }

    #[inline(always)]
    fn remember_part(&self, buffer: &mut Self::Buffer, holder: ObjectRef, place: Address) {
        self.parts.remember_part(&mut buffer.1, holder, place);
    }

    #[inline(always)]
    fn remember_slot(&self, buffer: &mut Self::Buffer, _holder: ObjectRef, slot: Address) {
        self.slots.add(&mut buffer.0, slot, slot);
    }

    #[inline(always)]
    fn prefetch(&self, _holder: ObjectRef, slot: Address) {
        self.slots.logged.prefetch(slot);
    }

    fn flush(&self, buffer: &mut Self::Buffer) {
        self.slots.flush(&mut buffer.0);
        self.parts.flush(&mut buffer.1);
    }

    fn take(&self, extent: AddressRange) -> Remembered {
        Remembered { slots: self.slots.take(|&slot| slot), ..self.parts.take(extent) }
    }
}
