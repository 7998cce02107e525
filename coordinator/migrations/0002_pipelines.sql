CREATE TABLE jobs (
    id {ID},
    pipeline_id BIGINT NOT NULL,
    project_id BIGINT NOT NULL REFERENCES projects (id) ON DELETE CASCADE,
    user_id BIGINT,
    name TEXT NOT NULL,
    stage TEXT NOT NULL,
    stage_idx BIGINT NOT NULL,
    bridge BOOLEAN NOT NULL,
    tags TEXT NOT NULL,
    protected BOOLEAN NOT NULL,
    group_ids TEXT NOT NULL,
    required_features TEXT NOT NULL,
    resource_group TEXT,
    timeout_seconds BIGINT NOT NULL,
    created_at BIGINT NOT NULL,

    status TEXT NOT NULL,
    lock_version BIGINT NOT NULL,
    pass BIGINT NOT NULL,
    allow_failure BOOLEAN NOT NULL,
    retried BOOLEAN NOT NULL,
    retry_count BIGINT NOT NULL,
    runner_retries BIGINT NOT NULL,
    failure_reason TEXT,
    stop_reason TEXT,
    exit_code BIGINT,
    place BIGINT,
    avoid_runner_id BIGINT,
    runner_id BIGINT,
    runner_manager_id BIGINT,
    runner_timeout_seconds BIGINT,
    cancels_gracefully BOOLEAN NOT NULL,
    accepts_explicitly BOOLEAN NOT NULL,
    token_digest TEXT,
    refreshed_token_digest TEXT,
    scheduled_at BIGINT,
    queued_at BIGINT,
    assigned_at BIGINT,
    started_at BIGINT,
    finished_at BIGINT,
    erased_at BIGINT,
    updated_at BIGINT NOT NULL,

    -- Last, so that SQLite reads the other columns without reading past it.
    spec TEXT NOT NULL
);
CREATE INDEX jobs_by_pipeline ON jobs (pipeline_id);
CREATE INDEX jobs_by_project ON jobs (project_id, id);
CREATE INDEX jobs_by_runner ON jobs (runner_id, id) WHERE runner_id IS NOT NULL;
CREATE INDEX jobs_by_status ON jobs (status, updated_at);
