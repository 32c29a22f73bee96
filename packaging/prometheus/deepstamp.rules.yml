# Alerts for `deepstamp monitor`, scraped as the job `deepstamp`. See docs/tasks/monitor.md.
groups:
  - name: deepstamp
    rules:
      - alert: DeepstampMonitorDown
        expr: up{job="deepstamp"} == 0 or absent(up{job="deepstamp"})
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The monitor does not answer, so nothing is known of the timestamps."

      - alert: DeepstampMonitorBlind
        expr: deepstamp_healthy unless on (job, instance) deepstamp_locked
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The monitor has found no board, or is stuck reading its input."

      - alert: DeepstampStreamSilent
        expr: deepstamp_state{state=~"silent|missing|unreadable"} == 1
        for: 10s
        labels: {severity: critical}
        annotations:
          summary: "The stream of {{ $labels.unit }} is {{ $labels.state }}."

      # Nothing is broken, so there is no finding; but every event is flagged.
      - alert: DeepstampFalseTime
        expr: deepstamp_state{state=~"before-build|not-gps|other-scale|pulse-unknown"} == 1
        for: 10s
        labels: {severity: critical}
        annotations:
          summary: "The marks of {{ $labels.unit }} give no true time: {{ $labels.state }}."

      - alert: DeepstampWrongBoard
        expr: deepstamp_state{state="wrong-board"} == 1
        for: 10s
        labels: {severity: critical}
        annotations:
          summary: "The stream of {{ $labels.unit }} is from another board than site.toml states."

      # Either the receiver's time or the computer's clock is wrong.
      - alert: DeepstampHostClock
        expr: deepstamp_host_clock_offset_seconds != 0
        for: 10s
        labels: {severity: critical}
        annotations:
          summary: 'The computer''s clock less the time of {{ $labels.unit }} is {{ printf "%.0f" $value }} s.'

      # No label here changes with the reason, so a board that goes from one bad state to another is caught.
      - alert: DeepstampNotLocked
        expr: deepstamp_locked == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.unit }} has no good time marks."

      - alert: DeepstampFault
        expr: deepstamp_fault_active{cause!~"line-.*"} == 1
        for: 5s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.unit }}: {{ $labels.cause }}{{ with $labels.also }}, or {{ . }}{{ end }}."

      # The monitor has already allowed for chance, so these do not wait.
      - alert: DeepstampChannelRate
        expr: deepstamp_channel_state{state=~"low|high"} == 1
        labels: {severity: critical}
        annotations:
          summary: "The rate of {{ $labels.unit }} channel {{ $labels.channel }}{{ with $labels.name }} ({{ . }}){{ end }} is too {{ $labels.state }}."

      - alert: DeepstampChannelStopped
        expr: deepstamp_channel_state{state="stopped"} == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }} channel {{ $labels.channel }}{{ with $labels.name }} ({{ . }}){{ end }} was busy, and now has no events."

      - alert: DeepstampDiskLow
        expr: deepstamp_disk_low == 1
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.folder }} is nearly full, and then recording stops."

      - alert: DeepstampSeriesStale
        expr: deepstamp_series_stale == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }} {{ $labels.term }} is no longer measured, so its events are flagged."

      - alert: DeepstampDiskFilling
        expr: predict_linear(deepstamp_disk_free_bytes[6h], 3 * 86400) < 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "At the present rate, the disk of {{ $labels.folder }} is full within three days."

      # The times are still right, to 2 ns, and their sigma_ns says so.
      - alert: DeepstampLineFault
        expr: deepstamp_line_state{state!~"fine|learning|unmeasured"} == 1
        for: 5s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }} has no fine times on lane {{ $labels.lane }}: {{ $labels.state }}."

      # A reset, or a short cut, can be over between two scrapes.
      - alert: DeepstampRecentFault
        expr: time() - deepstamp_fault_end_timestamp_seconds < 600
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }} had {{ $labels.cause }}{{ with $labels.also }}, or {{ . }}{{ end }}."

      - alert: DeepstampEventsLost
        expr: increase(deepstamp_lost_events_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }} is losing events."

      - alert: DeepstampDataDamaged
        expr: increase(deepstamp_damaged_bytes_total[5m]) > 0 or increase(deepstamp_missing_frames_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Bytes from {{ $labels.unit }} are damaged or missing."

      - alert: DeepstampWebhookFailing
        expr: sum without (result) (increase(deepstamp_webhook_messages_total{result!="delivered"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The monitor's webhook messages are not being delivered."
