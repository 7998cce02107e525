//! End-to-end stories on the real programs. They share one test binary, since linking is what
//! costs; the harness is in `tests/src`.

mod admin;
mod admission;
mod bad_requests;
mod collabora;
mod configuration;
mod coordinator;
mod egress;
mod faults;
mod harness;
mod main_path;
mod pages;
mod pipelines;
mod projects;
mod router;
mod router_replicas;
mod scheduling;
mod settings;
mod simulate;
