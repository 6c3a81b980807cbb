CREATE TABLE lines (
    id INTEGER PRIMARY KEY AUTOINCREMENT, tenant_id TEXT, order_id REFERENCES orders, body BLOB,
    size AS (length(body)));
CREATE TABLE history (tenant_id TEXT, line);
CREATE TRIGGER noted AFTER INSERT ON lines BEGIN
    INSERT INTO history VALUES (NEW.tenant_id, NEW.id);
END;
