# The least that Prometheus needs to watch a fleet. Add these entries to your own configuration.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - regfleet.rules.yml

scrape_configs:
  # RegfleetDashboardDown looks for this job's name.
  - job_name: regfleet
    static_configs:
      - targets: ["127.0.0.1:8080"]
