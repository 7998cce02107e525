//! A GitLab-compatible CI server with two-phase job commit and merge trains.

mod ci_config;
