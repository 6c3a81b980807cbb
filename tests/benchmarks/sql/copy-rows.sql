-- Defines a function that fills a table with copies of one real tenant's row. Onboarding a million
-- tenants through the API would take an hour. Both objects last only for the current connection.

-- The columns in which copy number `n` differs from the original, each with the SQL for its value.
-- A row whose table_name is NULL applies to every table that has the column. In an expression, $2
-- is the array of common words that the tenants' names start with.
CREATE TEMPORARY TABLE overrides (table_name text, column_name text, expression text);

INSERT INTO overrides VALUES
  (NULL, 'id', $$ lpad(to_hex(n), 32, '0')::uuid $$),
  (NULL, 'tenant_id', $$ md5('t' || n)::uuid $$),
  (NULL, 'account_id', $$ md5('a' || n)::uuid $$),
  (NULL, 'email', $$ 'admin@t' || n || '.test' $$),
  (NULL, 'username', $$ 'admin@t' || n || '.test' $$),
  (NULL, 'label', $$ 'admin@t' || n || '.test' $$),
  (NULL, 'created_at', $$ now() - n * interval '90 s' $$),
  ('accounts', 'id', $$ md5('a' || n)::uuid $$),
  ('events', 'position', $$ nextval('events_position_seq') $$),
  ('tenants', 'id', $$ md5('t' || n)::uuid $$),
  ('tenants', 'slug', $$ 't' || n $$),
  -- A common word and a unique one. `uniqueWord` in parts/scale.cjs computes the same unique word.
  ('tenants', 'name', $$ $2[1 + n % cardinality($2)] || ' ' || left(md5('w' || n), 8) $$),
  ('tenants', 'search_text',
    $$ lower($2[1 + n % cardinality($2)] || ' ' || left(md5('w' || n), 8)) || E'\nt' || n $$);

CREATE FUNCTION pg_temp.copy_rows(target text, original_tenant uuid, words text[], copies integer)
RETURNS void LANGUAGE plpgsql AS $function$
DECLARE
  column_values text;
  belongs_to_tenant text := CASE target
    WHEN 'tenants' THEN 'id = $1'
    WHEN 'accounts' THEN 'id IN (SELECT account_id FROM memberships WHERE tenant_id = $1)'
    ELSE 'tenant_id = $1'
  END;
BEGIN
  SELECT string_agg(
           coalesce(specific.expression, general.expression, format('original.%I', attname)),
           ', ' ORDER BY attnum)
    INTO column_values
    FROM pg_attribute
    LEFT JOIN overrides specific ON specific.column_name = attname AND specific.table_name = target
    LEFT JOIN overrides general ON general.column_name = attname AND general.table_name IS NULL
   WHERE attrelid = target::regclass AND attnum > 0 AND NOT attisdropped;

  -- The copies count down, so that the oldest is inserted first, as it would be in real use.
  EXECUTE format(
    'INSERT INTO %1$I SELECT %2$s
       FROM (SELECT * FROM %1$I WHERE %3$s LIMIT 1) original, generate_series($3, 1, -1) n',
    target, column_values, belongs_to_tenant)
  USING original_tenant, words, copies;
END
$function$;
