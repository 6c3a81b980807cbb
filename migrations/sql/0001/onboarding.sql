CREATE TABLE workflows (
    id          UUID PRIMARY KEY,
    tenant_id   UUID NOT NULL REFERENCES tenants,
    kind        TEXT NOT NULL,
    status      TEXT NOT NULL,
    -- Whether steps are being undone. A failed rollback stays a rollback.
    undoing     BOOLEAN NOT NULL,
    input       JSONB NOT NULL,
    receipt     JSONB NOT NULL,
    steps       JSONB NOT NULL,
    -- The step being run or undone.
    position    INTEGER NOT NULL,
    -- Whether that step's current attempt has begun.
    underway    BOOLEAN NOT NULL,
    error       TEXT,
    created_at  TIMESTAMPTZ NOT NULL,
    finished_at TIMESTAMPTZ
);
CREATE INDEX workflows_of_tenant ON workflows (tenant_id, kind, created_at);
CREATE UNIQUE INDEX workflows_one_at_a_time ON workflows (tenant_id) WHERE finished_at IS NULL;

-- Confirmed sign-ups that wait for approval. Of a declined one, only the id stays for a while.
CREATE TABLE signups (
    id         UUID PRIMARY KEY,
    request    JSONB,
    account_id UUID NOT NULL,
    created_at TIMESTAMPTZ NOT NULL,
    expires_at TIMESTAMPTZ
);
CREATE INDEX signups_oldest ON signups (created_at, id);
