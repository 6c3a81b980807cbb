CREATE TABLE orders (id bigserial, tenant_id uuid, item text) PARTITION BY RANGE (id);
CREATE TABLE early PARTITION OF orders FOR VALUES FROM (0) TO (2);
CREATE TABLE late PARTITION OF orders DEFAULT;
