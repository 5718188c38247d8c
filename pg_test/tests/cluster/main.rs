//! Tests that need a server of their own: preloading, several connections, restarts.

mod agreement;
mod calibration;
mod capture;
mod models;
mod queue;
mod support;
