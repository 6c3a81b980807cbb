UPDATE orders SET item = item || '!';
ALTER TABLE orders ALTER item SET NOT NULL;
CREATE TABLE notes (tenant_id uuid);
INSERT INTO notes SELECT tenant_id FROM orders;
