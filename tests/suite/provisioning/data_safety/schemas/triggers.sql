CREATE TABLE items (id INTEGER PRIMARY KEY, tenant_id char(32) NOT NULL, weight REAL DEFAULT 0.1);
CREATE TABLE "item history" (
    item INTEGER PRIMARY KEY REFERENCES items ON DELETE CASCADE, tenant_id char(32), noise BLOB
) WITHOUT ROWID;
CREATE TRIGGER noted AFTER INSERT ON items BEGIN
    INSERT INTO "item history" VALUES (NEW.id, NEW.tenant_id, randomblob(8));
END;
