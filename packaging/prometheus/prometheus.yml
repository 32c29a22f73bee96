# Scrapes `deepstamp monitor` on this computer. See docs/tasks/monitor.md.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - deepstamp.rules.yml

scrape_configs:
  - job_name: deepstamp  # the rules use this name
    static_configs:
      - targets: ["127.0.0.1:9464"]
