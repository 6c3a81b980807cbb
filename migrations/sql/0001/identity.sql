CREATE TABLE directories (
    id UUID PRIMARY KEY
);

CREATE TABLE identity_settings (
    tenant_id    UUID PRIMARY KEY REFERENCES tenants,
    directory_id UUID NOT NULL REFERENCES directories,
    policy       JSONB
);
CREATE INDEX identity_settings_by_directory ON identity_settings (directory_id);

CREATE TABLE accounts (
    id                 UUID PRIMARY KEY,
    directory_id       UUID NOT NULL REFERENCES directories,
    -- An account that a connection made has none. Its address is its membership's.
    email              TEXT,
    -- What pages call it: the address, or else the user name.
    label              TEXT NOT NULL,
    email_verified     BOOLEAN NOT NULL,
    password_hash      TEXT,
    password_temporary BOOLEAN NOT NULL,
    password_set_at    TIMESTAMPTZ NOT NULL,
    totp_secret        BYTEA,
    -- The time step of the last code used. No code up to it is good again.
    totp_step          BIGINT NOT NULL DEFAULT 0,
    has_passkey        BOOLEAN NOT NULL DEFAULT FALSE,
    wrong_codes        BIGINT NOT NULL DEFAULT 0,
    -- Of a system admin.
    username           TEXT,
    read_only          BOOLEAN NOT NULL DEFAULT FALSE,
    created_at         TIMESTAMPTZ NOT NULL,
    UNIQUE (email, directory_id)
);
CREATE INDEX accounts_by_directory ON accounts (directory_id, created_at);

CREATE TABLE memberships (
    tenant_id   UUID NOT NULL REFERENCES tenants,
    account_id  UUID NOT NULL REFERENCES accounts,
    username    TEXT NOT NULL,
    email       TEXT,
    -- Its provider says that nobody has checked the address.
    disputed    BOOLEAN NOT NULL,
    name        TEXT,
    role        TEXT NOT NULL,
    group_names JSONB NOT NULL,
    attributes  JSONB NOT NULL,
    locale      TEXT NOT NULL,
    accepted    BOOLEAN NOT NULL,
    disabled    BOOLEAN NOT NULL,
    created_at  TIMESTAMPTZ NOT NULL,
    PRIMARY KEY (tenant_id, account_id),
    UNIQUE (tenant_id, username)
);
CREATE INDEX memberships_by_account ON memberships (account_id);
CREATE INDEX memberships_by_address ON memberships (tenant_id, email);
CREATE INDEX memberships_newest ON memberships (tenant_id, created_at, account_id);

-- Keeps the account of someone who has signed up, until their tenant has made them a member.
CREATE TABLE founders (
    tenant_id  UUID PRIMARY KEY,
    account_id UUID NOT NULL REFERENCES accounts ON DELETE CASCADE
);
CREATE INDEX founders_by_account ON founders (account_id);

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

CREATE TABLE user_groups (
    id          UUID PRIMARY KEY,
    tenant_id   UUID NOT NULL REFERENCES tenants,
    name        TEXT NOT NULL,
    external_id TEXT,
    created_at  TIMESTAMPTZ NOT NULL,
    updated_at  TIMESTAMPTZ,
    UNIQUE (tenant_id, name)
);

-- A member as the tenant's provider last wrote them.
CREATE TABLE scim_users (
    tenant_id   UUID NOT NULL,
    account_id  UUID NOT NULL,
    external_id TEXT,
    document    JSONB NOT NULL,
    updated_at  TIMESTAMPTZ NOT NULL,
    PRIMARY KEY (tenant_id, account_id),
    FOREIGN KEY (tenant_id, account_id) REFERENCES memberships ON DELETE CASCADE
);
CREATE INDEX scim_users_by_external_id ON scim_users (tenant_id, external_id);

CREATE TABLE scim_tokens (
    id           UUID PRIMARY KEY,
    tenant_id    UUID NOT NULL REFERENCES tenants,
    name         TEXT NOT NULL,
    token_hash   BYTEA NOT NULL UNIQUE,
    created_at   TIMESTAMPTZ NOT NULL,
    last_used_at TIMESTAMPTZ
);
CREATE INDEX scim_tokens_by_tenant ON scim_tokens (tenant_id);

CREATE TABLE domains (
    id         UUID PRIMARY KEY,
    tenant_id  UUID NOT NULL REFERENCES tenants,
    domain     TEXT NOT NULL,
    purpose    TEXT NOT NULL,
    verified   BOOLEAN NOT NULL,
    txt_value  TEXT NOT NULL,
    created_at TIMESTAMPTZ NOT NULL,
    UNIQUE (tenant_id, domain, purpose)
);
CREATE UNIQUE INDEX domains_verified ON domains (domain, purpose) WHERE verified;

-- One of the system directory has no tenant.
CREATE TABLE connections (
    id         UUID PRIMARY KEY,
    tenant_id  UUID REFERENCES tenants,
    name       TEXT NOT NULL,
    spec       BYTEA NOT NULL,
    proven     BOOLEAN NOT NULL,
    last_test  JSONB,
    created_at TIMESTAMPTZ NOT NULL,
    updated_at TIMESTAMPTZ NOT NULL,
    UNIQUE (tenant_id, name)
);

CREATE TABLE external_identities (
    connection_id UUID NOT NULL REFERENCES connections ON DELETE CASCADE,
    issuer        TEXT NOT NULL,
    subject       TEXT NOT NULL,
    tenant_id     UUID,
    account_id    UUID NOT NULL REFERENCES accounts ON DELETE CASCADE,
    handle        TEXT,
    group_names   JSONB NOT NULL,
    seen_at       TIMESTAMPTZ NOT NULL,
    PRIMARY KEY (connection_id, issuer, subject),
    FOREIGN KEY (tenant_id, account_id) REFERENCES memberships ON DELETE CASCADE
);
CREATE INDEX external_identities_by_account ON external_identities (account_id, tenant_id);

CREATE TABLE sso_attempts (
    token_hash    BYTEA PRIMARY KEY,
    connection_id UUID NOT NULL REFERENCES connections ON DELETE CASCADE,
    state         BYTEA NOT NULL,
    expires_at    TIMESTAMPTZ NOT NULL
);
CREATE INDEX sso_attempts_expiry ON sso_attempts (expires_at);

CREATE TABLE passkeys (
    id            UUID PRIMARY KEY,
    account_id    UUID NOT NULL REFERENCES accounts ON DELETE CASCADE,
    credential_id BYTEA NOT NULL UNIQUE,
    credential    JSONB NOT NULL,
    name          TEXT NOT NULL,
    created_at    TIMESTAMPTZ NOT NULL
);
CREATE INDEX passkeys_by_account ON passkeys (account_id);

CREATE TABLE recovery_codes (
    account_id UUID NOT NULL REFERENCES accounts ON DELETE CASCADE,
    code_hash  BYTEA NOT NULL,
    PRIMARY KEY (account_id, code_hash)
);

CREATE TABLE account_links (
    token_hash BYTEA PRIMARY KEY,
    account_id UUID NOT NULL REFERENCES accounts ON DELETE CASCADE,
    purpose    TEXT NOT NULL,
    expires_at TIMESTAMPTZ NOT NULL
);
CREATE INDEX account_links_by_account ON account_links (account_id);
CREATE INDEX account_links_expiry ON account_links (expires_at);

-- The devices and networks that an account has signed in from.
CREATE TABLE known_places (
    id         UUID PRIMARY KEY,
    account_id UUID NOT NULL REFERENCES accounts ON DELETE CASCADE,
    place_hash BYTEA NOT NULL,
    expires_at TIMESTAMPTZ NOT NULL,
    UNIQUE (account_id, place_hash)
);
CREATE INDEX known_places_expiry ON known_places (expires_at);

CREATE TABLE attempts (
    key_hash   BYTEA PRIMARY KEY,
    count      BIGINT NOT NULL,
    expires_at TIMESTAMPTZ NOT NULL
);
CREATE INDEX attempts_expiry ON attempts (expires_at);

-- The tokens, grants and clients that have ended while an access token of theirs may be alive.
CREATE TABLE revocations (
    id         TEXT PRIMARY KEY,
    revoked_at TIMESTAMPTZ NOT NULL,
    expires_at TIMESTAMPTZ NOT NULL
);
CREATE INDEX revocations_newest ON revocations (revoked_at);
CREATE INDEX revocations_expiry ON revocations (expires_at);

-- Answered passkey challenges, SAML ids and upstream codes.
CREATE TABLE spent_secrets (
    secret_hash BYTEA PRIMARY KEY,
    expires_at  TIMESTAMPTZ NOT NULL
);
CREATE INDEX spent_secrets_expiry ON spent_secrets (expires_at);

CREATE TABLE sign_ins (
    id            UUID PRIMARY KEY,
    token_hash    BYTEA NOT NULL UNIQUE,
    account_id    UUID NOT NULL REFERENCES accounts ON DELETE CASCADE,
    connection_id UUID REFERENCES connections ON DELETE CASCADE,
    proof         JSONB NOT NULL,
    address       TEXT NOT NULL,
    browser       TEXT NOT NULL,
    expires_at    TIMESTAMPTZ NOT NULL
);
CREATE INDEX sign_ins_by_connection ON sign_ins (connection_id) WHERE connection_id IS NOT NULL;
CREATE INDEX sign_ins_by_account ON sign_ins (account_id);
CREATE INDEX sign_ins_expiry ON sign_ins (expires_at);

CREATE TABLE signing_keys (
    id          TEXT PRIMARY KEY,
    algorithm   TEXT NOT NULL,
    private_key BYTEA NOT NULL,
    active_at   TIMESTAMPTZ NOT NULL,
    expires_at  TIMESTAMPTZ
);

CREATE TABLE clients (
    id          TEXT PRIMARY KEY,
    name        TEXT NOT NULL,
    origin      TEXT NOT NULL,
    tenant_id   UUID REFERENCES tenants,
    secret_hash BYTEA,
    settings    JSONB NOT NULL
);
CREATE INDEX clients_by_tenant ON clients (tenant_id, id);

CREATE TABLE device_requests (
    code_hash  BYTEA PRIMARY KEY,
    user_code  TEXT NOT NULL UNIQUE,
    client_id  TEXT NOT NULL REFERENCES clients ON DELETE CASCADE,
    scope      TEXT NOT NULL,
    tenant_id  UUID,
    decision   JSONB,
    polled_at  TIMESTAMPTZ,
    expires_at TIMESTAMPTZ NOT NULL
);
CREATE INDEX device_requests_expiry ON device_requests (expires_at);

-- What one authorization gave one client: its code and refresh tokens end with it.
CREATE TABLE grants (
    id               UUID PRIMARY KEY,
    client_id        TEXT NOT NULL REFERENCES clients ON DELETE CASCADE,
    tenant_id        UUID NOT NULL,
    account_id       UUID NOT NULL,
    scope            TEXT NOT NULL,
    proof            JSONB NOT NULL,
    sign_in_id       UUID,
    connection_id    UUID REFERENCES connections ON DELETE CASCADE,
    expires_at       TIMESTAMPTZ NOT NULL,
    code_hash        BYTEA NOT NULL UNIQUE,
    code_used        BOOLEAN NOT NULL,
    redirect_uri     TEXT,
    code_challenge   TEXT,
    nonce            TEXT,
    FOREIGN KEY (tenant_id, account_id) REFERENCES memberships ON DELETE CASCADE
);
CREATE INDEX grants_by_member ON grants (account_id, tenant_id);
CREATE INDEX grants_by_sign_in ON grants (sign_in_id);
CREATE INDEX grants_by_connection ON grants (connection_id) WHERE connection_id IS NOT NULL;
CREATE INDEX grants_by_client ON grants (client_id);
CREATE INDEX grants_expiry ON grants (expires_at);

CREATE TABLE refresh_tokens (
    token_hash BYTEA PRIMARY KEY,
    grant_id   UUID NOT NULL REFERENCES grants ON DELETE CASCADE,
    used_at    TIMESTAMPTZ
);
CREATE INDEX refresh_tokens_by_grant ON refresh_tokens (grant_id);
