apiVersion: 1
providers:
  - name: nearcast
    type: file
    options: {path: /etc/grafana/dashboards}
