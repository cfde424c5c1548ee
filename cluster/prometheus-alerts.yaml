# Alert rules for the file that `distgini nightly --prometheus` writes. List this file under `rule_files`.
groups:
  - name: distgini
    rules:
      - alert: DistginiDrift
        expr: distgini_drift_alarm == 1
        labels:
          severity: warning
        annotations:
          summary: The new rows in {{ $labels.workspace }} have drifted. The night's report.html shows them.
      - alert: DistginiModelWorse
        expr: distgini_model_worse == 1
        labels:
          severity: warning
        annotations:
          summary: The new model in {{ $labels.workspace }} is worse than the accepted one.
      - alert: DistginiNightMissed
        expr: time() - distgini_last_success_timestamp_seconds > 26 * 3600
        labels:
          severity: warning
        annotations:
          summary: No night in {{ $labels.workspace }} has finished for more than a day.
      # The rule above is silent where its series is missing, so the next two watch for that.
      - alert: DistginiNoMetrics
        expr: absent(distgini_last_success_timestamp_seconds)
        for: 26h
        labels:
          severity: warning
        annotations:
          summary: No workspace reports. No night has ever finished, or the file or its collector is gone.
      # For one workspace among several. A workspace that was given up stops firing after a week.
      - alert: DistginiMetricsLost
        expr: >-
          max by (workspace) (last_over_time(distgini_last_success_timestamp_seconds[7d]))
          unless on (workspace) distgini_last_success_timestamp_seconds
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: The metrics of {{ $labels.workspace }} are gone. Check its file and node_exporter.
