# Prometheus alert rules for fabroute. Scrape each replica's --metrics-listen address as the job "fabroute".
groups:
  - name: fabroute
    rules:
      - alert: FabrouteDown
        expr: up{job="fabroute"} == 0 or fabroute_database_up == 0 or absent(up{job="fabroute"})
        for: 1m
        annotations:
          summary: A replica is down, or cut off from the database. Run `fabroute doctor`.

      - alert: FabrouteFallbacks
        expr: >
          sum(rate(fabroute_fallbacks_total[10m]))
          / sum(rate(fabroute_outcomes_total{outcome!="trial_control"}[10m])) > 0.05
        annotations:
          summary: Over 5% of answers are fallbacks. The server's log names the cause.

      # Set the threshold to the limit that `fabroute status` shows for each feed.
      - alert: FabrouteFeedLate
        expr: fabroute_feed_lag_seconds > 300
        annotations:
          summary: A feed is late, and fallbacks will follow.

      # An age has no series until its first event, so each of the next two also looks for a missing one.
      - alert: FabrouteModelOld
        expr: >
          fabroute_model_age_seconds > 2 * 86400
          or (fabroute_database_up == 1 unless on (job, instance) fabroute_model_age_seconds)
        for: 10m
        annotations:
          summary: The model is old or missing. Run `fabroute status`.

      - alert: FabrouteRefreshStopped
        expr: >
          fabroute_database_up == 1
          unless on (job, instance) fabroute_job_age_seconds{name="refresh", outcome="succeeded"} <= 300
        for: 5m
        annotations:
          summary: The refresh has stopped, or never ran. Run `fabroute jobs`, or serve without --no-jobs.

      # Use half of the MCS's deadline.
      - alert: FabrouteSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(fabroute_call_seconds_bucket[5m]))) > 0.1
        annotations:
          summary: Calls are slow.

      - alert: FabrouteDecisionsLost
        expr: increase(fabroute_decisions_lost_total[10m]) > 0
        annotations:
          summary: The decision log has gaps.

      # The share should be near 0.1. A few deliveries say nothing about it.
      - alert: FabroutePromisesBroken
        expr: >
          sum(increase(fabroute_deliveries_over_p90_total[6h]))
          / (sum(increase(fabroute_prediction_error_seconds_count[6h])) > 100) > 0.2
        annotations:
          summary: Over a fifth of deliveries take longer than their P90. The plant has changed, so rebuild.

      # Answers are corrected for this, so it is not urgent.
      - alert: FabrouteModelDrifted
        expr: abs(fabroute_drift_time_factor - 1) > 0.1 and fabroute_drift_deliveries >= 100
        for: 6h
        annotations:
          summary: The model's times have been over 10% off for hours. Run `fabroute rebuild`.
