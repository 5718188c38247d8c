//! Tests that need a server of their own: preloading, several connections, restarts.

mod admission;
mod agreement;
mod auto_train;
mod calibration;
mod capture;
mod differential;
mod everyday;
mod input;
mod manual;
mod memory;
mod models;
mod operations;
mod pgrx_faults;
mod protocols;
mod queue;
mod releases;
mod reports;
mod rights;
mod servers;
mod slots;
mod stress;
mod support;
mod texts;
mod transparency;
