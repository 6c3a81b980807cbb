ALTER TABLE directories ADD owner UUID REFERENCES accounts;
UPDATE directories
SET owner = (SELECT id FROM accounts WHERE directory_id = directories.id LIMIT 1);
