# Alert rules for Prometheus, which Grafana also shows. See docs/operating.md.
# The waits suit steps of up to about ten minutes. Lengthen them for longer steps.

groups:
  - name: cachenet
    rules:
      - alert: CachenetPartyDown
        expr: up{job="cachenet"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: CachenetDegraded
        expr: cachenet_troubles > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a trouble. Its /health names it."

      - alert: CachenetStoreLost
        expr: max(cachenet_stores_lost) > 0
        labels: {severity: critical}
        annotations:
          summary: "A store was lost or damaged, and readings may be gone. /health names it."

      - alert: CachenetCoordinatorAway
        expr: cachenet_coordinator_up == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} goes on without the coordinator."

      - alert: CachenetFallingBehind
        expr: cachenet_steps_behind > 1
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} closed steps are unsolved at {{ $labels.instance }}."

      - alert: CachenetNoReadings
        expr: max(cachenet_steps_unread) >= 3
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No reading has come for {{ $value }} steps."

      - alert: CachenetFieldStale
        expr: cachenet_field_stale == 1
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "The field at {{ $labels.instance }} is out of date. Its /health says why."

      - alert: CachenetFieldPartial
        expr: cachenet_field_partial == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The field at {{ $labels.instance }} is made without some cache."

      - alert: CachenetBrokerLost
        expr: cachenet_mqtt_subscribed == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no subscription, and messages with QoS 0 are lost."

      - alert: CachenetReadingsRejected
        expr: rate(cachenet_readings_rejected_total[30m]) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps rejecting readings as {{ $labels.rule }}."

      - alert: CachenetSensorSilent
        expr: >-
          max(cachenet_field_timestamp_seconds)
          - on () group_right max by (sensor) (cachenet_sensor_last_report_timestamp_seconds)
          > 6 * 3600
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "The sensor {{ $labels.sensor }} has long sent no reading."

      - alert: CachenetSensorFault
        expr: max by (sensor, kind) (cachenet_sensor_fault) == 1
        labels: {severity: warning}
        annotations:
          summary: "The sensor {{ $labels.sensor }} has a lasting fault: {{ $labels.kind }}."

      - alert: CachenetSensorSuspect
        expr: max by (sensor) (avg_over_time(cachenet_sensor_suspect[3h])) > 0.5
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Most readings of the sensor {{ $labels.sensor }} look faulty."
