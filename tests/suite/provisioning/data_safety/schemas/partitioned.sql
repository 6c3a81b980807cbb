CREATE TABLE items (
    id bigint, tenant_id varchar(36) NOT NULL, made timestamptz DEFAULT now(),
    PRIMARY KEY (tenant_id, id)
) PARTITION BY HASH (id);
CREATE TABLE items_even PARTITION OF items FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE items_odd PARTITION OF items FOR VALUES WITH (MODULUS 2, REMAINDER 1);
