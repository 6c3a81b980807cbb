# Traefik in front of an application on 127.0.0.1:3000, with Tenantry on 127.0.0.1:8080.
# It is for the file provider:
#   traefik --entrypoints.web.address=:8000 --providers.file.filename=traefik-dynamic.yml
# Traefik cannot route by X-Tenant-Upstream, because it only routes to services in its config. The
# header is passed on to the application.
http:
  routers:
    application:
      # Match only this application's hosts, because the host decides which rules Tenantry applies.
      rule: HostRegexp(`^[a-z0-9-]+[.]app[.]example[.]com$`)
      middlewares: [tenantry]
      service: application

  middlewares:
    tenantry:
      forwardAuth:
        address: http://127.0.0.1:8080/gateway/auth
        # With true, a client could have Tenantry check a different host or path than it requests.
        trustForwardHeader: false
        authResponseHeaders:
          - X-User
          - X-User-Id
          - X-User-Email
          - X-Groups
          - X-Roles
          - X-Tenant-Id
          - X-Tenant-Tier
          - X-Tenant-Upstream
          - Authorization

  services:
    application:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
