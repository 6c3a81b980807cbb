CREATE TABLE regions (name TEXT PRIMARY KEY);
INSERT INTO regions SELECT slug FROM tenants;
ALTER TABLE tenants ADD region TEXT REFERENCES regions;
UPDATE tenants SET region = slug;
