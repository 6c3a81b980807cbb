CREATE TABLE orders (tenant_id uuid);
