CREATE TABLE users (
    id {ID},
    username TEXT NOT NULL,
    name TEXT NOT NULL,
    email TEXT NOT NULL,
    is_admin BOOLEAN NOT NULL,
    blocked BOOLEAN NOT NULL,
    created_at BIGINT NOT NULL
);
CREATE UNIQUE INDEX users_by_username ON users (lower(username));

CREATE TABLE personal_access_tokens (
    id {ID},
    user_id BIGINT NOT NULL REFERENCES users (id),
    name TEXT NOT NULL,
    digest TEXT NOT NULL UNIQUE,
    scopes TEXT NOT NULL,
    -- The token that the server's own settings control.
    is_root_token BOOLEAN NOT NULL DEFAULT FALSE,
    revoked BOOLEAN NOT NULL DEFAULT FALSE,
    created_at BIGINT NOT NULL,
    expires_at BIGINT,
    last_used_at BIGINT
);
CREATE INDEX personal_access_tokens_by_user ON personal_access_tokens (user_id);

-- Groups, and one personal namespace for each user.
CREATE TABLE namespaces (
    id {ID},
    parent_id BIGINT REFERENCES namespaces (id) ON DELETE CASCADE,
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    path TEXT NOT NULL,
    full_path TEXT NOT NULL,
    description TEXT NOT NULL,
    visibility TEXT NOT NULL,
    created_at BIGINT NOT NULL
);
CREATE UNIQUE INDEX namespaces_by_path ON namespaces (lower(full_path));
CREATE INDEX namespaces_by_parent ON namespaces (parent_id);

-- Every namespace with each one above it, and with itself.
CREATE TABLE namespace_ancestors (
    namespace_id BIGINT NOT NULL REFERENCES namespaces (id) ON DELETE CASCADE,
    ancestor_id BIGINT NOT NULL REFERENCES namespaces (id) ON DELETE CASCADE,
    PRIMARY KEY (namespace_id, ancestor_id)
);
CREATE INDEX namespace_ancestors_by_ancestor ON namespace_ancestors (ancestor_id);

CREATE TABLE projects (
    id {ID},
    namespace_id BIGINT NOT NULL REFERENCES namespaces (id) ON DELETE CASCADE,
    name TEXT NOT NULL,
    path TEXT NOT NULL,
    full_path TEXT NOT NULL,
    description TEXT NOT NULL,
    visibility TEXT NOT NULL,
    default_branch TEXT NOT NULL,
    settings TEXT NOT NULL,
    created_at BIGINT NOT NULL
);
CREATE UNIQUE INDEX projects_by_path ON projects (lower(full_path));
CREATE INDEX projects_by_namespace ON projects (namespace_id);

-- A role in either a namespace or a project.
CREATE TABLE members (
    id {ID},
    user_id BIGINT NOT NULL REFERENCES users (id),
    namespace_id BIGINT REFERENCES namespaces (id) ON DELETE CASCADE,
    project_id BIGINT REFERENCES projects (id) ON DELETE CASCADE,
    access_level BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    expires_at BIGINT,
    UNIQUE (namespace_id, user_id),
    UNIQUE (project_id, user_id),
    CHECK ((namespace_id IS NULL) <> (project_id IS NULL))
);
CREATE INDEX members_by_user ON members (user_id);

CREATE TABLE protected_refs (
    id {ID},
    project_id BIGINT NOT NULL REFERENCES projects (id) ON DELETE CASCADE,
    kind TEXT NOT NULL,
    pattern TEXT NOT NULL,
    push_level BIGINT NOT NULL,
    merge_level BIGINT NOT NULL,
    allow_force_push BOOLEAN NOT NULL,
    UNIQUE (project_id, kind, pattern)
);

-- The jobs of `source_project_id` may use their tokens on `project_id`.
CREATE TABLE job_token_allowlist (
    project_id BIGINT NOT NULL REFERENCES projects (id) ON DELETE CASCADE,
    source_project_id BIGINT NOT NULL REFERENCES projects (id) ON DELETE CASCADE,
    PRIMARY KEY (project_id, source_project_id)
);

-- Written before refs move, and deleted once their pipelines exist.
CREATE TABLE pushes (
    id TEXT PRIMARY KEY,
    project_id BIGINT NOT NULL REFERENCES projects (id) ON DELETE CASCADE,
    user_id BIGINT NOT NULL REFERENCES users (id),
    changes TEXT NOT NULL,
    -- Sealed, as `-o ci.variable` may carry a secret.
    options TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    retry_at BIGINT NOT NULL
);
