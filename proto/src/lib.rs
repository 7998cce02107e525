//! The GitLab runner API: typed requests, the job payload and an async client.
