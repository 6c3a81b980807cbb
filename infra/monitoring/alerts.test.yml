# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - name: all is well
    interval: 1m
    input_series:
      - { series: 'tenantry_workflow_oldest_age_seconds{workflow="onboarding", status="running"}', values: 900x60 }
      - { series: 'tenantry_workflow_oldest_age_seconds{workflow="offboarding", status="waiting"}', values: 9e5x60 }
      - { series: 'tenantry_workflows{workflow="onboarding", status="failed"}', values: 0x60 }
      - { series: 'tenantry_outbox_oldest_age_seconds{lane="billing"}', values: 600x60 }
      - { series: 'tenantry_outbox_oldest_age_seconds{lane="webhooks"}', values: 9e4x60 }
      - { series: 'tenantry_integration_call_duration_seconds_count{outcome="failed"}', values: 0+1x60 }
      - { series: 'tenantry_integration_call_duration_seconds_count{outcome="ok"}', values: 0+9x60 }
      - { series: 'tenantry_sign_in_phase_duration_seconds_bucket{phase="redirect", le="0.01"}', values: 0x60 }
      - { series: 'tenantry_sign_in_phase_duration_seconds_bucket{phase="redirect", le="0.05"}', values: 0+995x60 }
      - { series: 'tenantry_sign_in_phase_duration_seconds_count{phase="redirect"}', values: 0+1000x60 }
      # These requests are slow, but there are too few of them to raise the alert.
      - { series: 'tenantry_sign_in_phase_duration_seconds_bucket{phase="login_form", le="0.2"}', values: 0x60 }
      - { series: 'tenantry_sign_in_phase_duration_seconds_count{phase="login_form"}', values: 0+1x60 }
      - { series: tenantry_audit_export_age_seconds, values: 5x60 }
      - { series: tenantry_database_up, values: 1x20 0 1x39 }
      - { series: tenantry_shed_requests_total, values: 70x60 }
      - { series: tenantry_config_differences, values: 1x10 0x49 }
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[1h])
        eval_time: 1h
        exp_samples: []

  - name: work is stuck, as two nodes see it
    interval: 1m
    input_series:
      - series: tenantry_workflow_oldest_age_seconds{instance="a", workflow="onboarding", status="retrying"}
        values: 0+60x60
      - series: tenantry_workflow_oldest_age_seconds{instance="b", workflow="onboarding", status="retrying"}
        values: 0+60x60
      - { series: 'tenantry_workflows{workflow="tier_change", status="failed"}', values: 1x60 }
      - { series: 'tenantry_outbox_oldest_age_seconds{lane="billing"}', values: 0+60x60 }
      - { series: 'tenantry_outbox_oldest_age_seconds{lane="mail"}', values: 0+60x60 }
      - { series: tenantry_audit_export_age_seconds, values: 0+60x60 }
    promql_expr_test:
      - expr: &firing count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="TenantryWorkflowFailed", workflow="tier_change"}', value: 1 }
      - expr: *firing
        eval_time: 35m
        exp_samples:
          - { labels: '{alertname="TenantryWorkflowFailed", workflow="tier_change"}', value: 1 }
          - { labels: '{alertname="TenantryOnboardingStuck"}', value: 1 }
          - { labels: '{alertname="TenantryBillingBacklog"}', value: 1 }
          - { labels: '{alertname="TenantryOutboxBacklog", lane="mail"}', value: 1 }
          - { labels: '{alertname="TenantryAuditExportBehind"}', value: 1 }

  - name: a node is in trouble
    interval: 1m
    input_series:
      - series: tenantry_integration_call_duration_seconds_count{integration="stripe", outcome="failed"}
        values: 0+6x60
      - series: tenantry_integration_call_duration_seconds_count{integration="stripe", outcome="ok"}
        values: 500x60
      - { series: 'tenantry_sign_in_phase_duration_seconds_bucket{phase="token_issue", le="0.2"}', values: 0+98x60 }
      - { series: 'tenantry_sign_in_phase_duration_seconds_count{phase="token_issue"}', values: 0+100x60 }
      - { series: 'tenantry_database_up{instance="a"}', values: 0x60 }
      - { series: 'tenantry_shed_requests_total{queue="passwords"}', values: 0+60x60 }
      - { series: 'tenantry_config_differences{instance="b"}', values: 1x60 }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="TenantryIntegrationFailing", integration="stripe"}', value: 1 }
          - { labels: '{alertname="TenantryLatencyBudget", phase="token_issue"}', value: 1 }
          - { labels: '{alertname="TenantryDatabaseDown", instance="a"}', value: 1 }
          - { labels: '{alertname="TenantryOverloaded", queue="passwords"}', value: 1 }
          - { labels: '{alertname="TenantryConfigDiffers", instance="b"}', value: 1 }
