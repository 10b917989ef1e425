//! Faults that the sanitizers must report. `scripts/sanitize` builds this as it builds the command.

use gleaner_api::slots::PlainSlot;
use gleaner_api::sync::atomic::Ordering::{self, Relaxed, Release};
use gleaner_api::sync::{Condvar, Mutex, thread};
use gleaner_api::{Address, ObjectRef, Slot, Word};
use std::hint::black_box;

/// Initialises an object and stores it in a slot with `order`, while another thread waits to read it.
fn publish(order: Ordering) {
    let (mut object, mut field) = (0_u64, None::<ObjectRef>);
    let (object, slot) = (Address::of(&raw mut object), PlainSlot::at(Address::of(&raw mut field)));
    // SAFETY: both outlive the reader. Unless `order` releases, the read is the planted race.
    let reader = thread::spawn(move || unsafe {
        loop {
            match slot.load() {
                Some(object) => return object.as_ptr::<u64>().read(),
                None => thread::yield_now(),
            }
        }
    });
    // SAFETY: as above.
    unsafe {
        object.as_ptr::<u64>().write(1);
        ObjectRef::new(object).store(slot.address(), order);
    }
    black_box(reader.join().unwrap());
}

/// Reads a slot in a vector, after the vector is freed if `too_late`.
fn scan_vector(too_late: bool) {
    let mut vector = Some(vec![None::<ObjectRef>; 4]);
    let slot = PlainSlot::at(Address::of(vector.as_mut().unwrap().as_mut_ptr()));
    black_box(vector.take_if(|_| too_late));
    // SAFETY: the vector lives, or else this is the planted fault.
    black_box(unsafe { slot.load() });
}

/// Two threads take turns under the shim's lock, whose slow paths must not look like races.
fn take_turns() {
    let (count, changed) = (Mutex::new(0_usize), Condvar::default());
    let play = |parity: usize| {
        for _ in 0..1000 {
            let mut count = count.lock();
            while *count % 2 != parity {
                count = changed.wait(count);
            }
            *count += 1;
            changed.notify_all();
        }
    };
    thread::scope(|scope| {
        let other = scope.spawn(|| play(1));
        play(0);
        other.join().unwrap();
    });
}

fn main() {
    let fault = std::env::args().nth(1).unwrap_or_default();
    publish(if fault == "race" { Relaxed } else { Release });
    scan_vector(fault == "freed-slot");
    take_turns();
}
