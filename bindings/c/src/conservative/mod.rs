//! The conservative collector: one non-moving heap for the whole process.
//!
//! Each module uses only those above it.
//!
//! | module | its job |
//! |---|---|
//! | `tag`, `interior`, `block`, `kinds`, `free_cells` | the layout of blocks |
//! | `names`, `marking`, `plan` | the plan that holds them |
//! | `settings`, `hooks` | options, and the program's part in a collection |
//! | `map`, `mappings`, `holds`, `leaks`, `links`, `finalizers`, `tables` | what the program has told the collector, or has done |
//! | `roots` | all that may point into the heap from outside |
//! | `binding` | the program as a runtime |
//! | `collector` | starting, closing, and the way into the library |
//! | `pause`, `fork` | stopping the world |
//! | `finalize`, `alloc`, `free`, `api` | what C calls |

mod alloc;
pub mod api;
mod binding;
mod block;
pub mod collector;
mod finalize;
mod finalizers;
pub mod fork;
mod free;
mod free_cells;
pub mod holds;
mod hooks;
mod interior;
mod kinds;
mod leaks;
mod links;
mod map;
pub mod mappings;
mod marking;
mod names;
mod pause;
mod plan;
pub mod roots;
mod settings;
mod tables;
pub mod tag;
