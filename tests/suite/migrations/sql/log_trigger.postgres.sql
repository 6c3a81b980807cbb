CREATE FUNCTION log_directory() RETURNS trigger LANGUAGE plpgsql
AS 'BEGIN INSERT INTO directory_log VALUES (new.id); RETURN NULL; END';
CREATE TRIGGER log_directory AFTER INSERT ON directories
FOR EACH ROW EXECUTE FUNCTION log_directory();
