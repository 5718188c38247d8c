//! The boundary with PostgreSQL, and the only module with `unsafe` code.
//!
//! Everything that it hands out is plain data or a safe function. The code here relies on a
//! backend having only one thread.
//!
//! - `hooks`: the planner, executor and utility hooks, where the application's statements enter.
//! - `function`: the calling convention, where calls of our SQL functions enter.
//! - `statement`: plans or runs a statement that one of those functions was given as text.
//! - `plan`: reads a PostgreSQL plan into the model crate's `PlanFacts`.
//! - `instrument`: measures what each node of a running plan uses.
//! - `probe`: runs a read-only sample of a plan.
//! - `watch`: publishes long statements, and cancels those that run past a limit.
//! - `ipc`: shared memory, background workers and admission slots.
//! - `ffi`: wrappers around PostgreSQL's C interfaces, which all the others use.

#![allow(unsafe_code)]

pub mod ffi;
pub mod function;
pub mod hooks;
pub mod instrument;
pub mod ipc;
pub mod plan;
pub mod probe;
pub mod statement;
pub mod watch;
