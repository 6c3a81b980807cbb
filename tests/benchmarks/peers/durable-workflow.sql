-- The table in which each step of the DBOS workflow writes one row.
CREATE TABLE IF NOT EXISTS steps (tenant uuid, state text, PRIMARY KEY (tenant, state));
