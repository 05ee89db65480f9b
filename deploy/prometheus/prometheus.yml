# A Prometheus configuration for one Ringway on the same machine.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: ringway
    static_configs:
      - targets: ["127.0.0.1:9900"]
    # With admin_token_file:
    # authorization:
    #   credentials_file: /etc/prometheus/ringway-token
