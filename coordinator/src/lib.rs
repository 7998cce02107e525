//! A GitLab-compatible CI server with two-phase job commit and merge trains.

mod access;
mod api;
mod app;
mod artifacts;
mod backup;
mod checkout;
mod ci_config;
mod cli;
mod events;
mod git;
mod includes;
mod job;
mod job_token;
mod logs;
mod merge;
mod metrics;
mod objects;
mod pipelines;
mod processing;
mod projects;
mod pushes;
mod queue;
mod replicas;
mod runners;
mod secrets;
mod serve;
mod settings;
mod storage;
mod store;
mod time;
mod web;
mod workers;

pub use cli::main;
