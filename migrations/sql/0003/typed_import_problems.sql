-- The problem as JSON, from which the portal translates it. `message` keeps the English text.
ALTER TABLE import_problems ADD COLUMN problem TEXT;
