INSERT INTO orders (tenant_id, item)
  SELECT :tenant, E'a\t"\\ ü\n' || n FROM generate_series(1, 50000) n;
INSERT INTO "Order lines" (tenant_id, order_id, data)
  SELECT :tenant, id, to_jsonb(item) FROM orders;
UPDATE orders SET best_line = id WHERE id <= 100;
