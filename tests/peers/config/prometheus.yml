# Scrapes one node every second, and evaluates the alert rules that we ship.
global: { scrape_interval: 1s, evaluation_interval: 1s }
rule_files: ["{{MONITORING}}/alerts.yml"]
scrape_configs: [{ job_name: tenantry, static_configs: [{ targets: ["{{TARGET}}"] }] }]
