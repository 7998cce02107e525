CREATE TABLE merge_requests (
    id {ID},
    project_id BIGINT NOT NULL REFERENCES projects (id) ON DELETE CASCADE,
    iid BIGINT NOT NULL,
    author_id BIGINT NOT NULL REFERENCES users (id),
    state TEXT NOT NULL,
    title TEXT NOT NULL,
    description TEXT NOT NULL,
    labels TEXT NOT NULL,
    source_branch TEXT NOT NULL,
    target_branch TEXT NOT NULL,
    source_sha TEXT NOT NULL,
    revision BIGINT NOT NULL,
    squash BOOLEAN NOT NULL,
    remove_source_branch BOOLEAN NOT NULL,
    pipeline_id BIGINT,
    pipeline_due_for BIGINT REFERENCES users (id),
    auto_merge TEXT,
    landing TEXT,
    -- A cache, written without the merge request's lock.
    comparison TEXT,
    merge_error TEXT,
    finished_by BIGINT REFERENCES users (id),
    finished_at BIGINT,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    UNIQUE (project_id, iid)
);
CREATE UNIQUE INDEX open_merge_requests ON merge_requests (project_id, source_branch, target_branch)
    WHERE state IN ('opened', 'locked');
CREATE INDEX merge_requests_in_progress ON merge_requests (id)
    WHERE state = 'locked' OR auto_merge IS NOT NULL OR pipeline_due_for IS NOT NULL;

-- A train is the riding cars of one project and target branch, in the order of their ids.
CREATE TABLE merge_train_cars (
    id {ID},
    project_id BIGINT NOT NULL REFERENCES projects (id) ON DELETE CASCADE,
    merge_request_id BIGINT NOT NULL REFERENCES merge_requests (id) ON DELETE CASCADE,
    target_branch TEXT NOT NULL,
    status TEXT NOT NULL,
    intent TEXT NOT NULL,
    build TEXT,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL
);
CREATE UNIQUE INDEX riding_cars ON merge_train_cars (merge_request_id) WHERE status = 'riding';
CREATE INDEX unfinished_cars ON merge_train_cars (project_id, target_branch) WHERE status <> 'merged';
CREATE INDEX cars_by_project ON merge_train_cars (project_id, id);
CREATE INDEX cars_by_merge_request ON merge_train_cars (merge_request_id);
