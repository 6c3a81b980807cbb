CREATE TABLE orders (
    id bigserial PRIMARY KEY, tenant_id uuid NOT NULL, item text, best_line bigint,
    shout text GENERATED ALWAYS AS (upper(item)) STORED);
CREATE INDEX ON orders (tenant_id);
CREATE TABLE "Order lines" (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, tenant_id text NOT NULL,
    order_id bigint NOT NULL REFERENCES orders, touched int NOT NULL DEFAULT 0, data jsonb);
CREATE INDEX ON "Order lines" (order_id);
ALTER TABLE orders ADD FOREIGN KEY (best_line) REFERENCES "Order lines";
CREATE INDEX ON orders (best_line);
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql
    AS 'BEGIN NEW.touched := NEW.touched + 1; RETURN NEW; END';
CREATE TRIGGER touch BEFORE INSERT ON "Order lines" FOR EACH ROW EXECUTE FUNCTION touch();
CREATE VIEW items AS SELECT item FROM orders;
