CREATE TABLE currencies (code TEXT PRIMARY KEY);
INSERT INTO currencies VALUES ('EUR'), ('USD');
DELETE FROM currencies WHERE code = 'USD' AND EXISTS (SELECT 1 FROM tenants);
