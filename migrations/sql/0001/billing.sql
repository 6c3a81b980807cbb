CREATE TABLE billing_accounts (
    tenant_id     UUID PRIMARY KEY REFERENCES tenants,
    provider      TEXT NOT NULL,
    status        TEXT NOT NULL,
    tier          TEXT NOT NULL,
    price         TEXT,
    email         TEXT,
    trial_ends_at TIMESTAMPTZ,
    created_at    TIMESTAMPTZ NOT NULL,
    cancelled_at  TIMESTAMPTZ
);
