CREATE TABLE items (id bigint, tenant_id uuid) PARTITION BY HASH (id);
CREATE TABLE all_items PARTITION OF items FOR VALUES WITH (MODULUS 1, REMAINDER 0);
CREATE POLICY by_org ON items
    USING (tenant_id::text = current_setting('app.org', true));
