# Two nodes on PostgreSQL, behind Caddy. See docs/guides/deployment.md.
x-node: &node
  image: tenantry
  environment:
    TENANTRY_SERVER__PUBLIC_URL: https://${DOMAIN:?set it in .env}
    TENANTRY_DATABASE__URL: postgres://tenantry:${POSTGRES_PASSWORD:?set it in .env}@postgres/tenantry
    TENANTRY_SECRETS__MASTER_KEY: ${MASTER_KEY:?set it in .env}
  volumes:
    - ./tenantry.toml:/etc/tenantry/tenantry.toml:ro
    # Until mail.smtp_url is set, emails are written to files in this volume.
    - mail:/var/lib/tenantry
  depends_on:
    postgres:
      condition: service_healthy
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 40s
  restart: unless-stopped

services:
  node1:
    <<: *node
    build:
      context: ../..
      dockerfile: infra/docker/Dockerfile
  node2: *node
  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: tenantry
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, tenantry]
      interval: 2s
      retries: 30
    restart: unless-stopped
  caddy:
    image: caddy:2
    environment:
      SITE: ${DOMAIN}
      NODES: node1:8080 node2:8080
    ports: ["80:80", "443:443"]
    volumes:
      - ./Caddyfile:/etc/caddy/Caddyfile:ro
      - caddy:/data
    restart: unless-stopped

volumes:
  caddy:
  mail:
  postgres:
