//! Modules import only downward: the modules of a folder form no cycle, and some follow an order.

mod imports;
mod platforms;

use imports::{Graph, ROOT};
use std::path::Path;

/// Folders of source, each with the order of its modules from the lowest up, if it has one. A folder
/// is a crate's `src`, or lies inside it.
#[rustfmt::skip]
const FOLDERS: &[(&str, &[&str])] = &[
    ("bindings/c/src", &["os", "threads", "allocator", "conservative", "interpose", "precise"]),
    ("bindings/c/src/conservative", &[
        "tag", "interior", "block", "kinds", "free_cells", "names", "marking", "plan", "settings", "hooks",
        "map", "mappings", "holds", "leaks", "links", "finalizers", "tables",
        "roots", "binding", "collector", "pause", "fork", "finalize", "alloc", "free", "api",
    ]),
    ("bindings/c/src/interpose", &[]),
    ("bindings/c/src/threads", &[]),
    ("bindings/lox/src", &[]),
    ("bindings/rust/src", &[
        "plans", "mode", "lock", "trace", "object", "ptr", "by_value", "erased", "heap", "scope", "cells",
        "handles", "collections", "context",
    ]),
    ("cli/src", &[]),
    ("gc-concurrent/src", &[]),
    ("gc-gen/src", &[]),
    ("gc-heap/src", &[
        "support", "os", "metadata", "pages", "sizing", "telemetry", "threads", "workers", "space", "trace",
        "references", "collect", "mutator", "diagnostics", "setup", "descriptors", "nogc", "models",
    ]),
    ("gc-inspect/src", &[]),
    ("gc-marksweep/src", &[]),
    ("gc-refcount/src", &[]),
    ("gc-tricolor/src", &[]),
];

#[test]
fn modules_import_only_downward() {
    let check = |&(folder, order): &(&str, &[&str])| {
        let graph = imports::graph(&Path::new(env!("CARGO_MANIFEST_DIR")).join(folder));
        assert!(graph.len() > 1, "{folder} has no modules");
        faults(&graph, order)
            .into_iter()
            .map(|fault| format!("{folder}: {fault}"))
            .collect::<Vec<_>>()
    };
    let faults: Vec<String> = FOLDERS.iter().flat_map(check).collect();
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

fn faults(graph: &Graph, order: &[&str]) -> Vec<String> {
    let mut faults = Vec::from_iter(shortest_cycle(graph).map(|cycle| {
        let steps = cycle.windows(2).map(|it| format!("\n    {}", graph[it[0]][it[1]]));
        format!("the cycle {}{}", cycle.join(" -> "), String::from_iter(steps))
    }));
    let rank = |module: &str| order.iter().position(|&it| it == module);
    for stale in order.iter().filter(|&&module| !graph.contains_key(module)) {
        faults.push(format!("the order has `{stale}`, which is no module"));
    }
    for (module, imports) in graph.iter().filter(|it| !order.is_empty() && it.0 != ROOT) {
        let Some(own) = rank(module) else {
            faults.push(format!("the order lacks `{module}`"));
            continue;
        };
        for (higher, place) in imports.iter().filter(|it| rank(it.0) > Some(own)) {
            faults.push(format!("`{module}` imports `{higher}`, which is above it: {place}"));
        }
    }
    faults
}

/// Its first module is also its last.
fn shortest_cycle(graph: &Graph) -> Option<Vec<&str>> {
    let through = |start| {
        let (mut paths, mut seen) = (std::collections::VecDeque::from([vec![start]]), Vec::new());
        while let Some(path) = paths.pop_front() {
            for next in graph[*path.last()?].keys().map(String::as_str) {
                let longer = [&path[..], &[next]].concat();
                if next == start {
                    return Some(longer);
                }
                if !seen.contains(&next) {
                    seen.push(next);
                    paths.push_back(longer);
                }
            }
        }
        None
    };
    graph.keys().map(String::as_str).filter_map(through).min_by_key(Vec::len)
}

/// The faults of `folder` in a crate where `high` imports `low`, and `low/inner.rs` is `inner`.
fn faults_with(inner: &str, folder: &str, order: &[&str]) -> String {
    let root = tempfile::tempdir().unwrap();
    let parts =
        "mod high; mod low; mod more; pub use high::{Thing as Alias}; pub use self::more::*;
                 pub use std::fmt; fn helper() { Alias::new() }";
    let crate_root =
        if folder.is_empty() { parts } else { "mod part; pub use part::Alias as Outer;" };
    for (name, text) in [
        ("lib.rs".into(), crate_root),
        (format!("{folder}mod.rs"), parts),
        (format!("{folder}high.rs"), "use super::low::inner; pub struct Thing;"),
        (format!("{folder}more.rs"), "pub struct Extra(super::low::Low);"),
        (format!("{folder}low/mod.rs"), "pub mod inner; #[cfg(test)] mod tests;"),
        (format!("{folder}low/inner.rs"), inner),
    ] {
        let path = root.path().join("src").join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    faults(&imports::graph(&root.path().join("src").join(folder)), order).join("\n")
}

#[test]
fn a_cycle_is_found_however_it_is_spelt() {
    for (inner, cycle) in [
        ("use crate::high::Thing;", "high -> low -> high"),
        ("use super::super::high;", "high -> low -> high"),
        ("use crate::{fmt, low::{self, Low}, high::{self as it}};", "high -> low -> high"),
        ("use {std::fmt, crate::Alias};", "high -> low -> high"),
        ("mod deep { fn f() { assert!(super::super::super::high::f()) } }", "high -> low -> high"),
        (
            "#[cfg_attr(unix, path = \"../more.rs\")] mod it; use crate::high;",
            "high -> low -> high",
        ),
        ("struct S { field: crate::Alias }", "high -> low -> high"),
        ("use crate::*; fn f(_: Alias) {}", "high -> low -> high"),
        ("#[cfg(test)] use std::fmt; use crate::Extra;", "low -> more -> low"),
        ("fn f() { crate::helper() }", "(root) -> high -> low -> (root)"),
    ] {
        let found = faults_with(inner, "", &[]);
        assert!(found.contains(cycle) && found.contains("low/inner.rs names"), "{inner}: {found}");
    }
    assert!(faults_with("use crate::Outer;", "part/", &[]).contains("high -> low -> high"));
}

#[test]
fn what_only_looks_like_an_import_is_none() {
    for inner in [
        "/// [`crate::high`]\npub(crate) const S: &str = \"crate::high\"; // crate::high",
        "use crate::fmt; use other::high::Thing; pub(in crate::high) fn f() {}",
        "use crate::*; fn f(high: u8) { high.helper() }",
        "#[cfg(test)] mod tests { use crate::high; }",
    ] {
        assert_eq!(faults_with(inner, "", &[]), "", "{inner}");
    }
}

#[test]
fn an_order_is_enforced_and_kept_current() {
    assert_eq!(faults_with("", "", &["low", "more", "high"]), "");
    let found = faults_with("", "", &["high", "low", "gone"]);
    for fault in ["`high` imports `low`, which is above it", "lacks `more`", "has `gone`"] {
        assert!(found.contains(fault), "{found}");
    }
}
