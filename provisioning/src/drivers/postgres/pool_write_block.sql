-- The table and the functions that block one tenant's writes to a pool. See write_block.rs.
-- Applications rely on these names, in which "fence" means "write block".

-- Each row blocks one tenant's writes. The row '*' blocks every tenant's.
CREATE TABLE IF NOT EXISTS public.tenantry_fences (tenant text PRIMARY KEY);

-- Normalizes any format of a tenant's id to 32 lower-case hex digits.
CREATE OR REPLACE FUNCTION public.tenantry_fence_key(tenant_id text) RETURNS text
LANGUAGE sql IMMUTABLE AS $$
    SELECT translate(replace(lower($1), 'urn:uuid:', ''), '-{} ', '')
$$;

-- Reads are never blocked. Applications call this to avoid reading a moved tenant's stale rows.
CREATE OR REPLACE FUNCTION public.tenantry_is_fenced(tenant_id text) RETURNS boolean
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (SELECT FROM public.tenantry_fences
                   WHERE tenant IN (public.tenantry_fence_key($1), '*'))
$$;

-- Raises an error if the tenant's writes are blocked. It also takes a shared lock, so a block
-- cannot be set until the caller's transaction ends.
--
-- Above READ COMMITTED, the caller's snapshot may be older than the block, and a SELECT would miss
-- it. So the function inserts the tenant's row instead: a unique violation reveals the block. If
-- the insert succeeds, raising TN000 rolls it back.
CREATE OR REPLACE FUNCTION public.tenantry_refuse_fenced(tenant_id text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    writer text := public.tenantry_fence_key(tenant_id);
    fenced boolean;
BEGIN
    IF coalesce(writer, '') = '' THEN
        RETURN;
    END IF;
    PERFORM pg_advisory_xact_lock_shared(hashtextextended('tenantry fence ' || writer, 0));

    IF current_setting('transaction_isolation') = 'read committed' THEN
        fenced := EXISTS (SELECT FROM public.tenantry_fences WHERE tenant IN (writer, '*'));
    ELSE
        -- An older snapshot cannot see a new fence, but an insert meets it. Ours is undone at once.
        BEGIN
            INSERT INTO public.tenantry_fences VALUES (writer);
            RAISE SQLSTATE 'TN000';
        EXCEPTION
            WHEN unique_violation THEN fenced := true;
            WHEN SQLSTATE 'TN000' THEN
                fenced := EXISTS (SELECT FROM public.tenantry_fences WHERE tenant = '*');
        END;
    END IF;

    IF fenced THEN
        RAISE SQLSTATE 'TN001' USING MESSAGE = :moved;
    END IF;
END
$$;

-- The statement trigger, which checks the tenant in app.tenant_id. If that is not set, then either
-- the tenant policy allows no write anyway, or the driver itself is writing.
CREATE OR REPLACE FUNCTION public.tenantry_fence() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM public.tenantry_refuse_fenced(current_setting('app.tenant_id', true));
    RETURN NULL;
END
$$;

-- The row trigger, which checks each row's own tenant_id. It is for tables on which the
-- application has a policy that may allow writes without app.tenant_id.
CREATE OR REPLACE FUNCTION public.tenantry_fence_row() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('tenantry.maintenance', true) = 'on' THEN
        RETURN NULL;
    END IF;
    IF TG_OP <> 'INSERT' THEN
        PERFORM public.tenantry_refuse_fenced(OLD.tenant_id::text);
    END IF;
    IF TG_OP <> 'DELETE' THEN
        PERFORM public.tenantry_refuse_fenced(NEW.tenant_id::text);
    END IF;
    RETURN NULL;
END
$$;
