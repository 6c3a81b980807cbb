CREATE TABLE directories (
    id   UUID PRIMARY KEY,
    kind TEXT NOT NULL
);

CREATE TABLE identity_settings (
    tenant_id    UUID PRIMARY KEY REFERENCES tenants,
    directory_id UUID NOT NULL REFERENCES directories
);
CREATE INDEX identity_settings_by_directory ON identity_settings (directory_id);

CREATE TABLE accounts (
    id                 UUID PRIMARY KEY,
    directory_id       UUID NOT NULL REFERENCES directories,
    email              TEXT NOT NULL,
    email_verified     BOOLEAN NOT NULL,
    password_hash      TEXT,
    password_temporary BOOLEAN NOT NULL,
    created_at         TIMESTAMPTZ NOT NULL,
    UNIQUE (email, directory_id)
);
CREATE INDEX accounts_by_directory ON accounts (directory_id, created_at);

CREATE TABLE memberships (
    tenant_id   UUID NOT NULL REFERENCES tenants,
    account_id  UUID NOT NULL REFERENCES accounts,
    name        TEXT,
    role        TEXT NOT NULL,
    group_names JSONB NOT NULL,
    locale      TEXT NOT NULL,
    accepted    BOOLEAN NOT NULL,
    disabled    BOOLEAN NOT NULL,
    created_at  TIMESTAMPTZ NOT NULL,
    PRIMARY KEY (tenant_id, account_id)
);
CREATE INDEX memberships_by_account ON memberships (account_id);
CREATE INDEX memberships_newest ON memberships (tenant_id, created_at, account_id);

-- A system admin's invitation has no tenant.
CREATE TABLE invitations (
    token_hash BYTEA PRIMARY KEY,
    account_id UUID NOT NULL REFERENCES accounts ON DELETE CASCADE,
    tenant_id  UUID,
    expires_at TIMESTAMPTZ NOT NULL,
    FOREIGN KEY (tenant_id, account_id) REFERENCES memberships ON DELETE CASCADE
);
CREATE INDEX invitations_by_account ON invitations (account_id, tenant_id);
CREATE INDEX invitations_expiry ON invitations (expires_at);

CREATE TABLE sign_ins (
    token_hash       BYTEA PRIMARY KEY,
    account_id       UUID NOT NULL REFERENCES accounts ON DELETE CASCADE,
    authenticated_at TIMESTAMPTZ NOT NULL,
    expires_at       TIMESTAMPTZ NOT NULL
);
CREATE INDEX sign_ins_by_account ON sign_ins (account_id);
CREATE INDEX sign_ins_expiry ON sign_ins (expires_at);

CREATE TABLE signing_keys (
    id          TEXT PRIMARY KEY,
    algorithm   TEXT NOT NULL,
    private_key BYTEA NOT NULL,
    created_at  TIMESTAMPTZ NOT NULL
);

CREATE TABLE clients (
    id          TEXT PRIMARY KEY,
    origin      TEXT NOT NULL,
    secret_hash BYTEA,
    settings    JSONB NOT NULL
);

-- What one authorization gave one client: its code and refresh tokens end with it.
CREATE TABLE grants (
    id               UUID PRIMARY KEY,
    client_id        TEXT NOT NULL REFERENCES clients ON DELETE CASCADE,
    tenant_id        UUID NOT NULL,
    account_id       UUID NOT NULL,
    scope            TEXT NOT NULL,
    authenticated_at TIMESTAMPTZ NOT NULL,
    expires_at       TIMESTAMPTZ NOT NULL,
    code_hash        BYTEA NOT NULL UNIQUE,
    code_used        BOOLEAN NOT NULL,
    redirect_uri     TEXT NOT NULL,
    code_challenge   TEXT,
    nonce            TEXT,
    FOREIGN KEY (tenant_id, account_id) REFERENCES memberships ON DELETE CASCADE
);
CREATE INDEX grants_by_member ON grants (account_id, tenant_id);
CREATE INDEX grants_expiry ON grants (expires_at);

CREATE TABLE refresh_tokens (
    token_hash BYTEA PRIMARY KEY,
    grant_id   UUID NOT NULL REFERENCES grants ON DELETE CASCADE,
    used_at    TIMESTAMPTZ
);
CREATE INDEX refresh_tokens_by_grant ON refresh_tokens (grant_id);
