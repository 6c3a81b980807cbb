-- Set by a restore. Until an operator clears it, jobs that can destroy data or change Stripe wait.
ALTER TABLE installation ADD COLUMN held_since TIMESTAMPTZ;

-- Why a row with the role 'retained' is kept, and when it is destroyed. Without a time, it is kept
-- until an operator purges it.
ALTER TABLE resources ADD COLUMN retained_because TEXT;
ALTER TABLE resources ADD COLUMN remove_at TIMESTAMPTZ;
-- The tenant that a retained instance names, if the registry does not have that tenant.
ALTER TABLE resources ADD COLUMN former_tenant_id UUID;
-- The stamps that the instance may hold, oldest first. A null stands for no stamp at all.
ALTER TABLE resources ADD COLUMN stamps JSONB NOT NULL DEFAULT '[null]';
-- It was being made when a backup was taken, so it may have gone live since.
ALTER TABLE resources ADD COLUMN keep_if_undone BOOLEAN NOT NULL DEFAULT FALSE;
-- The tables of a pool that do not keep tenants apart.
ALTER TABLE resources ADD COLUMN unprotected_tables JSONB NOT NULL DEFAULT '[]';

-- Any number of retained copies may stand beside the one that is in use.
DROP INDEX resources_of_tenant;
CREATE UNIQUE INDEX resources_of_tenant ON resources (
    tenant_id, name, placement, (CASE WHEN role = 'retained' THEN CAST(id AS TEXT) ELSE '' END)
);
DROP INDEX resources_pools;
CREATE UNIQUE INDEX resources_pools ON resources (name)
    WHERE tenant_id IS NULL AND role <> 'retained';
CREATE INDEX resources_retained ON resources (created_at, id) WHERE role = 'retained';
CREATE INDEX resources_unclaimed ON resources (former_tenant_id) WHERE former_tenant_id IS NOT NULL;

ALTER TABLE reconciliations ADD COLUMN update_registry BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE reconciliations ADD COLUMN release_hold BOOLEAN NOT NULL DEFAULT FALSE;
CREATE INDEX findings_diverged ON findings (reconciliation_id, tenant_id) WHERE kind = 'diverged';
