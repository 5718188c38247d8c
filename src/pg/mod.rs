//! The boundary with the server: the only module with `unsafe` code.
//!
//! Everything that it hands out is plain data or a safe function. A backend has one thread, and
//! the code here relies on that.

#![allow(unsafe_code)]

pub mod ffi;
pub mod function;
pub mod hooks;
pub mod instrument;
pub mod ipc;
pub mod plan;
pub mod statement;
