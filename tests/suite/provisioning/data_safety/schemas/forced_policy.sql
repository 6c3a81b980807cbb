CREATE TABLE items (id bigint PRIMARY KEY, tenant_id uuid NOT NULL, weight float8 DEFAULT random());
ALTER TABLE items ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY own_rows ON items
    USING (tenant_id = nullif(current_setting('app.tenant_id', true), '')::uuid);
