-- The registry. A row without a tenant is a pool; a tenant's row with the placement 'pool' is
-- its share of the pool with the same name.
CREATE TABLE resources (
    id          UUID PRIMARY KEY,
    tenant_id   UUID REFERENCES tenants,
    name        TEXT NOT NULL,
    driver      TEXT NOT NULL,
    placement   TEXT NOT NULL,
    status      TEXT NOT NULL,
    version     TEXT,
    outputs     JSONB NOT NULL,
    secrets     BYTEA,
    -- The operation under way. A job for any other operation is stale.
    operation   UUID,
    action      TEXT NOT NULL,
    attempts    INTEGER NOT NULL,
    error       TEXT,
    started_at  TIMESTAMPTZ,
    finished_at TIMESTAMPTZ,
    created_at  TIMESTAMPTZ NOT NULL
);
CREATE UNIQUE INDEX resources_of_tenant ON resources (tenant_id, name, placement);
CREATE UNIQUE INDEX resources_pools ON resources (name) WHERE tenant_id IS NULL;
CREATE INDEX resources_newest ON resources (created_at, id);
CREATE INDEX resources_by_name ON resources (name, created_at, id);
CREATE INDEX resources_waiting ON resources (name) WHERE status = 'pending';
