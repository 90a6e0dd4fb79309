# Alerts on the metrics of `regfleet dashboard`. docs/dashboard.md explains each one.
# Series are matched on (job, instance), so one Prometheus can watch several fleets, each with its own dashboard.
groups:
  - name: regfleet
    rules:
      # The dashboard leaves out what it does not know, so the other alerts are blind while one of these three holds.
      - alert: RegfleetDashboardDown
        expr: up{job="regfleet"} == 0 or absent(up{job="regfleet"})
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: The dashboard cannot be scraped, so no other alert can fire.

      - alert: RegfleetBrokerDown
        expr: regfleet_broker_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The dashboard cannot reach the broker.

      - alert: RegfleetAggregatorSilent
        expr: regfleet_aggregator_up == 0 and on (job, instance) regfleet_broker_up == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The aggregator is silent or offline.

      # A silent aggregator and a pause have alerts of their own.
      - alert: RegfleetNotDelivering
        expr: >
          regfleet_fleet_status{status="not_delivering"} == 1
          and on (job, instance) regfleet_fleet_paused == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The fleet is not delivering what it has sold. The dashboard and `regfleet ctl status` say why.

      # For every cause that has no alert of its own, such as a module's fault.
      - alert: RegfleetAtRisk
        expr: >
          regfleet_fleet_problem{problem!~"no_aggregator|silent|offline|miss|paused|not_stopped|low_headroom|schedule_refused|results_not_saved|state_not_saved"}
          and on (job, instance) regfleet_fleet_status{status="at_risk"} == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The bid is at risk ({{ $labels.problem }}). The dashboard and `regfleet ctl status` say where.

      - alert: RegfleetNotStopped
        expr: regfleet_site_reason{reason="not_stopped"} == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Power still flows at site {{ $labels.site }} after a pause or a take-out.

      - alert: RegfleetSiteSilent
        expr: >
          regfleet_site_up == 0
          unless on (job, instance, site) regfleet_site_out == 1
          and on (job, instance) regfleet_broker_up == 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: Site {{ $labels.site }} is silent or offline.

      # The miss must be large against what was asked, because frequency products ask for little, and against the bid,
      # because meters disagree near zero.
      - alert: RegfleetPoorTracking
        expr: >
          avg_over_time(regfleet_fleet_miss_kw[10m]) > 0.05 * avg_over_time(abs(regfleet_fleet_target_kw)[10m:15s])
          and avg_over_time(regfleet_fleet_miss_kw[10m]) > 0.01 * max_over_time(regfleet_fleet_bid_kw[10m])
          and regfleet_fleet_bid_kw > 0
          unless max_over_time(regfleet_fleet_paused[10m]) == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The fleet misses its target by {{ $value | printf "%.0f" }} kW, as a mean over ten minutes.

      - alert: RegfleetLowScore
        expr: regfleet_fleet_score < regfleet_fleet_score_floor
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The score is {{ $value | printf "%.2f" }}, below what the product requires.

      - alert: RegfleetPausedWithBid
        expr: regfleet_fleet_paused == 1 and regfleet_fleet_bid_kw > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: The fleet is still paused, and is not delivering what it has sold.

      - alert: RegfleetLowHeadroom
        expr: regfleet_fleet_headroom_short == 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: The fleet has too little power or energy to {{ $labels.direction }} for the coming bid.

      - alert: RegfleetScheduleRefused
        expr: regfleet_fleet_reason{reason="schedule_refused"} == 1
        labels:
          severity: warning
        annotations:
          summary: The schedule's file was refused, so the fleet still bids by the one before it.

      - alert: RegfleetResultsNotSaved
        expr: regfleet_fleet_reason{reason="results_not_saved"} == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: The aggregator cannot write its log. It waits in memory, and is lost if the aggregator stops.

      - alert: RegfleetStateNotSaved
        expr: regfleet_site_reason{reason="state_not_saved"} == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The agent of site {{ $labels.site }} cannot save its state.

      - alert: RegfleetSiteSimulated
        expr: >
          regfleet_site_simulated == 1
          and on (job, instance) (regfleet_fleet_bid_kw > 0 and regfleet_fleet_signal_synthetic == 0)
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Site {{ $labels.site }} takes a share of the bid, but its batteries are simulated.

      - alert: RegfleetCertificateExpiring
        expr: regfleet_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels:
          severity: warning
        annotations:
          summary: >-
            The certificate of {{ $labels.holder }}
            {{ if gt $value 0.0 }}expires in {{ $value | humanizeDuration }}{{ else }}has expired{{ end }}.

      - alert: RegfleetModuleUnlikePeers
        expr: regfleet_module_unlike_peers == 1
        for: 15m
        labels:
          severity: info
        annotations:
          summary: The {{ $labels.quantity }} of {{ $labels.site }}/{{ $labels.module }} has left that of its peers.
