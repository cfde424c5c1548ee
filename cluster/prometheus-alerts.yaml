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
          summary: The new model in {{ $labels.workspace }} is less accurate than the accepted one.
      - alert: DistginiNightMissed
        expr: time() - distgini_last_success_timestamp_seconds > 26 * 3600
        labels:
          severity: warning
        annotations:
          summary: No night in {{ $labels.workspace }} has finished for more than a day.
