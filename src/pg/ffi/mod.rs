//! Wrappers around PostgreSQL's C interfaces. They depend on no other part of [`crate::pg`].
//!
//! - `compat`: everything that differs between major versions.
//! - `node`: read-only views of parse, plan and executor trees.
//! - `catalog`: look-ups in the system catalogs.
//! - `statistics`: a column's row of `pg_statistic`.
//! - `matches`: tests conditions on the values in such a row.
//! - `names`: the names of schemas and access methods, for such tests.
//! - `expression`: applies a filter or a projection.
//! - `index`: an index's metadata, and a sample of its pages.
//! - `btree`, `gist` and `gin`: count the matches of a search in such an index, the first two in an `entry_sample`.
//!   They and `index` read copies made by `page`.
//! - `toast`: the size of a TOAST table, and of its values.
//! - `constraints`: the expressions and foreign keys that the catalogs attach to a table or a type.
//! - `clock`: CPU time and buffer counters.
//! - `memory`: memory contexts.
//! - `server`: the backend's identity, time, settings and latch.
//! - `placeholders`: restores settings that a client overrode before the library was loaded.
//! - `rights`: which tables the current user may read.
//! - `subtransaction`: begins one, and catches errors in it.
//! - `restricted`: runs code as another role, read-only.
//! - `timeout`: the server's timeouts, and requests to cancel.
//! - `text`: text in the database's encoding.
//! - `table`: finds, scans and watches the extension's tables.
//! - `spi`: runs the extension's own SQL.
//! - `raise`: reports a `Failure` as an error or a warning.
//! - `panic`: keeps a panic from failing the application's statement.

pub(super) mod btree;
pub(super) mod catalog;
pub(super) mod clock;
pub(super) mod compat;
pub(super) mod constraints;
mod entry_sample;
pub(super) mod expression;
pub(super) mod gin;
pub(super) mod gist;
pub(super) mod index;
pub(super) mod matches;
pub(super) mod memory;
pub(super) mod names;
pub(super) mod node;
pub(super) mod page;
mod panic;
mod placeholders;
mod raise;
mod restricted;
pub mod rights;
pub mod server;
pub mod spi;
pub(super) mod statistics;
pub(super) mod subtransaction;
pub mod table;
pub(super) mod text;
pub(super) mod timeout;
pub(super) mod toast;

pub use panic::catch_panic;
pub use placeholders::define_over_placeholders;
pub use restricted::as_role_read_only;
pub use text::Text;
