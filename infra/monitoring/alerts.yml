# Prometheus alert rules. They expect one scrape job for each installation. Every node reports the
# same gauges from the database, so the rules take their `max`.
groups:
  - name: tenantry
    rules:
      - alert: TenantryOnboardingStuck
        expr: max by (job) (tenantry_workflow_oldest_age_seconds{workflow="onboarding", status!="failed"}) > 1800
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: An onboarding has run for over 30 minutes. The console's overview shows its step.
      - alert: TenantryWorkflowFailed
        expr: max by (job, workflow) (tenantry_workflows{status="failed"}) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A workflow waits for an admin to retry it or roll it back.
      - alert: TenantryBillingBacklog
        expr: max by (job) (tenantry_outbox_oldest_age_seconds{lane="billing"}) > 900
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Billing is over 15 minutes behind. Nothing is lost; the console's outbox has the cause.
      - alert: TenantryOutboxBacklog
        expr: max by (job, lane) (tenantry_outbox_oldest_age_seconds{lane=~"mail|workflows"}) > 600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Jobs have waited over 10 minutes. Check that a worker runs, and the console's outbox.
      - alert: TenantryIntegrationFailing
        expr: |
          sum by (job, integration) (rate(tenantry_integration_call_duration_seconds_count{outcome="failed"}[15m]))
            / sum by (job, integration) (rate(tenantry_integration_call_duration_seconds_count[15m])) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Most calls to an integration fail. Run tenantry doctor.
      - alert: TenantryAuditExportBehind
        expr: max by (job) (tenantry_audit_export_age_seconds) > 900
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Audit events have waited over 15 minutes for the collector.
      - alert: TenantryDatabaseDown
        expr: tenantry_database_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A node cannot read the database.
      - alert: TenantryOverloaded
        expr: sum by (job, queue) (rate(tenantry_shed_requests_total[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Requests are refused for lack of room. Add a node.
      - alert: TenantryConfigDiffers
        expr: tenantry_config_differences > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: A node's config is not the one that bootstrap last saw. Its log says where.
      # Prometheus 3 rewrites `le` labels as floats. These bounds are spelled the same in version 2.
      - alert: TenantryLatencyBudget
        expr: |
          sum by (job, phase) (
               rate(tenantry_sign_in_phase_duration_seconds_bucket{phase="token_validation", le="0.01"}[10m])
            or rate(tenantry_sign_in_phase_duration_seconds_bucket{phase="redirect", le="0.05"}[10m])
            or rate(tenantry_sign_in_phase_duration_seconds_bucket{phase="second_factor", le="0.1"}[10m])
            or rate(tenantry_sign_in_phase_duration_seconds_bucket{phase=~"login_form|token_issue", le="0.2"}[10m])
            or rate(tenantry_sign_in_phase_duration_seconds_bucket{phase="credential_check", le="0.3"}[10m])
          ) / sum by (job, phase) (rate(tenantry_sign_in_phase_duration_seconds_count[10m])) < 0.99
          and sum by (job, phase) (increase(tenantry_sign_in_phase_duration_seconds_count[10m])) > 200
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 1% of a sign-in phase's requests miss its latency budget.
