//! Complete binary trees of bare pairs. Both fields of a leaf are null.

use super::{Hash, Machine, Plan, Record, join};

#[inline(never)]
pub unsafe fn main<P: Plan>(m: &mut Machine<P>, deepest: u32) -> u64 {
    let mut hash = Hash::default();
    hash.emit(size_of_new_tree(m, deepest + 1));
    let lasting = tree(m, deepest);
    let lasting = m.push(lasting);
    for depth in (4..=deepest).step_by(2) {
        let mut total = 0;
        for _ in 0..16 << (deepest - depth) {
            total += size_of_new_tree(m, depth);
        }
        hash.emit(total);
    }
    let lasting = m.pop(lasting);
    hash.and(size(m, lasting)).0
}

#[inline(never)]
unsafe fn size_of_new_tree<P: Plan>(m: &mut Machine<P>, depth: u32) -> u64 {
    let top = tree(m, depth);
    size(m, top)
}

unsafe fn tree<P: Plan>(m: &mut Machine<P>, depth: u32) -> Record {
    match depth {
        0 => m.record(2, 0),
        _ => join(m, 0, |m| tree(m, depth - 1), |m| tree(m, depth - 1)),
    }
}

unsafe fn size<P: Plan>(m: &Machine<P>, top: Record) -> u64 {
    match m.load(top, 0) {
        Record::NULL => 1,
        first => 1 + size(m, first) + size(m, m.load(top, 1)),
    }
}
