//! Tests that need a server of their own: preloading, several connections, restarts.

mod agreement;
mod calibration;
mod capture;
mod differential;
mod input;
mod models;
mod operations;
mod queue;
mod servers;
mod stress;
mod support;
