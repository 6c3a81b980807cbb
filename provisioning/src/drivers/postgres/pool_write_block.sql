-- Each row blocks one tenant's writes. The row '*' blocks everyone's.
CREATE TABLE IF NOT EXISTS public.tenantry_fences (tenant text PRIMARY KEY);

-- Any spelling of a tenant's id, as 32 lower-case digits.
CREATE OR REPLACE FUNCTION public.tenantry_fence_key(tenant_id text) RETURNS text
LANGUAGE sql IMMUTABLE AS $$
    SELECT translate(replace(lower($1), 'urn:uuid:', ''), '-{} ', '')
$$;

-- For a reader, who would otherwise take a tenant's stale rows for its live ones.
CREATE OR REPLACE FUNCTION public.tenantry_is_fenced(tenant_id text) RETURNS boolean
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (SELECT FROM public.tenantry_fences
                   WHERE tenant IN (public.tenantry_fence_key($1), '*'))
$$;

-- Fails if the tenant's writes are blocked. Until the transaction ends, they cannot become so.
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

-- Without a tenant our policy lets nothing through, or it is our own maintenance.
CREATE OR REPLACE FUNCTION public.tenantry_fence() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM public.tenantry_refuse_fenced(current_setting('app.tenant_id', true));
    RETURN NULL;
END
$$;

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
