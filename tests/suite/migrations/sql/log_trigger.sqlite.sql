CREATE TRIGGER log_directory AFTER INSERT ON directories BEGIN
    INSERT INTO directory_log VALUES (new.id);
END;
