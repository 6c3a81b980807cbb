CREATE TABLE notes (
    id    INTEGER PRIMARY KEY AUTOINCREMENT,
    text  TEXT,
    shout TEXT GENERATED ALWAYS AS (upper(text)) STORED);
INSERT INTO notes (text) SELECT slug FROM tenants;
