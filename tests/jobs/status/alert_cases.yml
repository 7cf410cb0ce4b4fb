# Run by test_alerts.py, with `promtool test rules`.
rule_files: [../../../docs/dbas/alerts.yml]

tests:
  - name: a healthy site
    interval: 1m
    input_series:
      - {series: 'up{job="fabroute", instance="a"}', values: 1x30}
      - {series: 'fabroute_database_up{job="fabroute", instance="a"}', values: 1x30}
      - {series: 'fabroute_model_age_seconds{job="fabroute", instance="a"}', values: 80000+60x30}
      - {series: 'fabroute_job_age_seconds{job="fabroute", instance="a", name="refresh", outcome="succeeded"}', values: 40x30}
      - {series: 'fabroute_outcomes_total{job="fabroute", instance="a"}', values: 0+100x30}
      - {series: 'fabroute_fallbacks_total{job="fabroute", instance="a"}', values: 0+4x30}
      - {series: 'fabroute_feed_lag_seconds{job="fabroute", instance="a", feed="edge_traversal"}', values: 20x30}
      - {series: 'fabroute_call_seconds_bucket{job="fabroute", instance="a", le="0.1"}', values: 0+100x30}
      - {series: 'fabroute_call_seconds_bucket{job="fabroute", instance="a", le="0.2"}', values: 0+100x30}
      - {series: 'fabroute_call_seconds_bucket{job="fabroute", instance="a", le="+Inf"}', values: 0+100x30}
      - {series: 'fabroute_decisions_lost_total{job="fabroute", instance="a"}', values: 0+0x30}
      - {series: 'fabroute_deliveries_over_p90_total{job="fabroute", instance="a"}', values: 0+12x30}
      - {series: 'fabroute_prediction_error_seconds_count{job="fabroute", instance="a"}', values: 0+100x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples: []

  - name: everything is past its limit
    interval: 1m
    input_series:
      - {series: 'up{job="fabroute", instance="a"}', values: 1x30}
      - {series: 'fabroute_database_up{job="fabroute", instance="a"}', values: 1x30}
      - {series: 'fabroute_model_age_seconds{job="fabroute", instance="a"}', values: 200000+60x30}
      - {series: 'fabroute_job_age_seconds{job="fabroute", instance="a", name="refresh", outcome="succeeded"}', values: 0+60x30}
      - {series: 'fabroute_outcomes_total{job="fabroute", instance="a"}', values: 0+100x30}
      - {series: 'fabroute_fallbacks_total{job="fabroute", instance="a"}', values: 0+6x30}
      - {series: 'fabroute_feed_lag_seconds{job="fabroute", instance="a", feed="edge_traversal"}', values: 0+60x30}
      - {series: 'fabroute_call_seconds_bucket{job="fabroute", instance="a", le="0.1"}', values: 0+95x30}
      - {series: 'fabroute_call_seconds_bucket{job="fabroute", instance="a", le="0.2"}', values: 0+100x30}
      - {series: 'fabroute_call_seconds_bucket{job="fabroute", instance="a", le="+Inf"}', values: 0+100x30}
      - {series: 'fabroute_decisions_lost_total{job="fabroute", instance="a"}', values: 0+1x30}
      - {series: 'fabroute_deliveries_over_p90_total{job="fabroute", instance="a"}', values: 0+25x30}
      - {series: 'fabroute_prediction_error_seconds_count{job="fabroute", instance="a"}', values: 0+100x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="FabrouteFallbacks"}', value: 1}
          - {labels: '{alertname="FabrouteFeedLate"}', value: 1}
          - {labels: '{alertname="FabrouteModelOld"}', value: 1}
          - {labels: '{alertname="FabrouteRefreshStopped"}', value: 1}
          - {labels: '{alertname="FabrouteSlow"}', value: 1}
          - {labels: '{alertname="FabrouteDecisionsLost"}', value: 1}
          - {labels: '{alertname="FabroutePromisesBroken"}', value: 1}

  - name: no job has ever run
    interval: 1m
    input_series:
      - {series: 'up{job="fabroute", instance="a"}', values: 1x30}
      - {series: 'fabroute_database_up{job="fabroute", instance="a"}', values: 1x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="FabrouteModelOld"}', value: 1}
          - {labels: '{alertname="FabrouteRefreshStopped"}', value: 1}

  - name: the database is down, which says nothing about the jobs
    interval: 1m
    input_series:
      - {series: 'up{job="fabroute", instance="a"}', values: 1x30}
      - {series: 'fabroute_database_up{job="fabroute", instance="a"}', values: 0x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="FabrouteDown"}', value: 1}

  - name: the replica is down
    interval: 1m
    input_series:
      - {series: 'up{job="fabroute", instance="a"}', values: 0x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="FabrouteDown"}', value: 1}

  - name: nothing is scraped
    interval: 1m
    input_series: []
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="FabrouteDown"}', value: 1}

  - name: the model has drifted for hours, which few deliveries cannot show
    interval: 1m
    input_series:
      - {series: 'fabroute_drift_time_factor{instance="a"}', values: 0.8x400}
      - {series: 'fabroute_drift_deliveries{instance="a"}', values: 500x400}
      - {series: 'fabroute_drift_time_factor{instance="b"}', values: 0.8x400}
      - {series: 'fabroute_drift_deliveries{instance="b"}', values: 40x400}
      - {series: 'fabroute_drift_time_factor{instance="c"}', values: 1.05x400}
      - {series: 'fabroute_drift_deliveries{instance="c"}', values: 500x400}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing", alertname="FabrouteModelDrifted"})
        eval_time: 370m
        exp_samples:
          - {labels: '{instance="a"}', value: 1}
