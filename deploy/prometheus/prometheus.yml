global:
  scrape_interval: 30s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: nearcast
    dns_sd_configs:
      - {names: [worker], type: A, port: 8765}
