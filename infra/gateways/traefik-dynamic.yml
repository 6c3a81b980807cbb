# Traefik in front of an application on 127.0.0.1:3000, with Tenantry on 127.0.0.1:8080.
# It is for the file provider:
#   traefik --entrypoints.web.address=:8000 --providers.file.filename=traefik-dynamic.yml
# Traefik routes only to services that it knows, so X-Tenant-Upstream just reaches the application.
http:
  routers:
    application:
      # Only this application's hosts: Tenantry applies the rules of whichever host is asked for.
      rule: HostRegexp(`^[a-z0-9-]+[.]app[.]example[.]com$`)
      middlewares: [tenantry]
      service: application

  middlewares:
    tenantry:
      forwardAuth:
        address: http://127.0.0.1:8080/gateway/auth
        # With true, a client could name another host or path than the one it asks for.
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
