-- Your application's schema. Each later change is a new file: 0002_name.sql and so on.
-- In a pool, tenant_id says whose a row is.
CREATE TABLE orders (
    id        TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    item      TEXT NOT NULL
);
CREATE INDEX orders_by_tenant ON orders (tenant_id);
