//! A fair, durable job router between a GitLab-compatible server and a fleet of runners.
