CREATE TABLE pipeline_schedules (
    id {ID},
    project_id BIGINT NOT NULL REFERENCES projects (id) ON DELETE CASCADE,
    owner_id BIGINT NOT NULL REFERENCES users (id),
    description TEXT NOT NULL,
    ref_name TEXT NOT NULL,
    cron TEXT NOT NULL,
    cron_timezone TEXT NOT NULL,
    inputs TEXT NOT NULL,
    active BOOLEAN NOT NULL,
    next_run_at BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL
);
CREATE INDEX pipeline_schedules_by_project ON pipeline_schedules (project_id);
CREATE INDEX pipeline_schedules_by_time ON pipeline_schedules (next_run_at) WHERE active;

CREATE TABLE triggers (
    id {ID},
    project_id BIGINT NOT NULL REFERENCES projects (id) ON DELETE CASCADE,
    owner_id BIGINT NOT NULL REFERENCES users (id),
    description TEXT NOT NULL,
    token_digest TEXT NOT NULL UNIQUE,
    sealed_token TEXT NOT NULL,
    expires_at BIGINT,
    last_used_at BIGINT,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL
);
CREATE INDEX triggers_by_project ON triggers (project_id);

-- `owner` is `instance`, or a kind and an id such as `project:7`. The three references only
-- make a variable go when its owner does.
CREATE TABLE variables (
    id {ID},
    owner TEXT NOT NULL,
    namespace_id BIGINT REFERENCES namespaces (id) ON DELETE CASCADE,
    project_id BIGINT REFERENCES projects (id) ON DELETE CASCADE,
    schedule_id BIGINT REFERENCES pipeline_schedules (id) ON DELETE CASCADE,
    key TEXT NOT NULL,
    environment_scope TEXT NOT NULL,
    sealed_value TEXT NOT NULL,
    description TEXT,
    file BOOLEAN NOT NULL,
    protected BOOLEAN NOT NULL,
    masked BOOLEAN NOT NULL,
    hidden BOOLEAN NOT NULL,
    raw BOOLEAN NOT NULL,
    UNIQUE (owner, key, environment_scope)
);

CREATE TABLE resource_groups (
    id {ID},
    project_id BIGINT NOT NULL REFERENCES projects (id) ON DELETE CASCADE,
    key TEXT NOT NULL,
    process_mode TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    UNIQUE (project_id, key)
);

CREATE TABLE pipeline_numbers (
    project_id BIGINT PRIMARY KEY REFERENCES projects (id) ON DELETE CASCADE,
    last_iid BIGINT NOT NULL
);

CREATE TABLE pipelines (
    id {ID},
    iid BIGINT NOT NULL,
    project_id BIGINT NOT NULL REFERENCES projects (id) ON DELETE CASCADE,
    user_id BIGINT NOT NULL REFERENCES users (id),
    source TEXT NOT NULL,
    ref_name TEXT NOT NULL,
    source_ref TEXT NOT NULL,
    tag BOOLEAN NOT NULL,
    protected BOOLEAN NOT NULL,
    sha TEXT NOT NULL,
    before_sha TEXT,
    merge_request_id BIGINT,
    source_sha TEXT,
    target_sha TEXT,
    schedule_id BIGINT,
    upstream_id BIGINT,
    upstream_job_id BIGINT,
    -- The pipeline at the top of a chain of triggers, unless that is this one.
    root_id BIGINT,
    idempotency_key TEXT,
    semantics TEXT NOT NULL,
    auto_cancel TEXT NOT NULL,
    yaml_errors TEXT,
    created_at BIGINT NOT NULL,

    name TEXT,
    status TEXT NOT NULL,
    stages TEXT NOT NULL,
    has_warnings BOOLEAN NOT NULL,
    superseded BOOLEAN NOT NULL,
    pass BIGINT NOT NULL,
    started_at BIGINT,
    finished_at BIGINT,
    duration BIGINT,
    updated_at BIGINT NOT NULL
);
CREATE UNIQUE INDEX pipelines_by_key ON pipelines (project_id, idempotency_key)
    WHERE idempotency_key IS NOT NULL;
CREATE INDEX pipelines_by_project ON pipelines (project_id, id);
CREATE INDEX pipelines_by_ref ON pipelines (project_id, ref_name, id);
CREATE INDEX pipelines_unfinished ON pipelines (project_id, ref_name, tag)
    WHERE finished_at IS NULL AND NOT superseded;
CREATE INDEX pipelines_by_sha ON pipelines (project_id, sha);
CREATE INDEX pipelines_by_merge_request ON pipelines (merge_request_id) WHERE merge_request_id IS NOT NULL;
CREATE INDEX pipelines_by_schedule ON pipelines (schedule_id) WHERE schedule_id IS NOT NULL;
CREATE INDEX pipelines_by_upstream ON pipelines (upstream_id) WHERE upstream_id IS NOT NULL;
CREATE INDEX pipelines_by_root ON pipelines (root_id) WHERE root_id IS NOT NULL;

-- What never changes and is large, apart from the row that every processing pass rewrites.
CREATE TABLE pipeline_details (
    pipeline_id BIGINT PRIMARY KEY REFERENCES pipelines (id) ON DELETE CASCADE,
    event TEXT NOT NULL,
    warnings TEXT NOT NULL,
    sealed_variables TEXT
);

-- What one pipeline asks of another. The next processing pass of `pipeline_id` carries it out.
CREATE TABLE pipeline_requests (
    id {ID},
    pipeline_id BIGINT NOT NULL REFERENCES pipelines (id) ON DELETE CASCADE,
    request TEXT NOT NULL
);
CREATE INDEX pipeline_requests_by_pipeline ON pipeline_requests (pipeline_id);

CREATE TABLE jobs (
    id {ID},
    pipeline_id BIGINT NOT NULL REFERENCES pipelines (id) ON DELETE CASCADE,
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
    immediate BOOLEAN NOT NULL,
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

    had_archive BOOLEAN NOT NULL DEFAULT FALSE,
    coverage_due BOOLEAN NOT NULL DEFAULT FALSE,
    coverage DOUBLE PRECISION,
    failure_message TEXT,
    -- Last, so that SQLite reads the other columns without reading past it.
    spec TEXT NOT NULL
);
CREATE INDEX jobs_by_name ON jobs (pipeline_id, name);
CREATE INDEX jobs_by_project ON jobs (project_id, id);
CREATE INDEX jobs_by_runner ON jobs (runner_id, id) WHERE runner_id IS NOT NULL;
CREATE INDEX jobs_by_status ON jobs (status, updated_at);
CREATE INDEX jobs_by_pass ON jobs (pipeline_id, pass);
CREATE INDEX jobs_unprocessed ON jobs (pass, pipeline_id) WHERE pass = 0;
CREATE INDEX jobs_to_trigger ON jobs (status, bridge) WHERE bridge = TRUE;
CREATE INDEX jobs_with_archive ON jobs (pipeline_id, stage_idx) WHERE had_archive;
CREATE INDEX jobs_to_measure ON jobs (finished_at) WHERE coverage_due AND finished_at IS NOT NULL;
CREATE INDEX jobs_with_coverage ON jobs (pipeline_id, coverage) WHERE coverage IS NOT NULL;
CREATE INDEX jobs_by_resource_group ON jobs (project_id, resource_group, status)
    WHERE resource_group IS NOT NULL;

-- `source` is `manual` (given when the job was played) or `dotenv` (reported by the job).
CREATE TABLE job_variables (
    job_id BIGINT NOT NULL REFERENCES jobs (id) ON DELETE CASCADE,
    source TEXT NOT NULL,
    pipeline_id BIGINT NOT NULL,
    sealed_variables TEXT NOT NULL,
    PRIMARY KEY (job_id, source)
);
CREATE INDEX job_variables_by_pipeline ON job_variables (pipeline_id);
