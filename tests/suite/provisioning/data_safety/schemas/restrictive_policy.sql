CREATE TABLE items (id bigint PRIMARY KEY, tenant_id uuid NOT NULL, region text DEFAULT 'eu');
CREATE POLICY in_region ON items AS RESTRICTIVE
    USING (region = current_setting('app.region', true));
