CREATE TABLE settings (tenant_id uuid);
CREATE TABLE files (tenant_id uuid, body oid);
CREATE TABLE notes (order_id bigint);
CREATE MATERIALIZED VIEW everyone AS TABLE orders;
CREATE VIEW report AS TABLE everyone;
