# For `promtool test rules`. A series has a value each minute, and `stale` is a scrape that fails.
rule_files: [alerts.yml]
tests:
  - name: the leader is lost, a standby takes over, and then no planner answers
    interval: 1m
    input_series:
      - {series: 'tinyfib_planner_leader{instance="p1"}', values: 1 1 1 stale}
      - {series: 'tinyfib_planner_leader{instance="p2"}', values: 0 0 0 0 0 1 1 stale}
    promql_expr_test:
      - {eval_time: 2m, expr: &firing 'count by (alertname, node, state) (ALERTS{alertstate="firing"})', exp_samples: []}
      - {eval_time: 3m, expr: *firing, exp_samples: []}
      - {eval_time: 4m, expr: *firing, exp_samples: &no-leader [{labels: '{alertname="TinyfibNoLeader"}', value: 1}]}
      - {eval_time: 6m, expr: *firing, exp_samples: []}
      - {eval_time: 8m, expr: *firing, exp_samples: *no-leader}
      - {eval_time: 2h, expr: *firing, exp_samples: *no-leader}

  - name: no planner has ever answered
    interval: 1m
    input_series:
      - {series: 'up{job="tinyfib"}', values: 0x5}
    promql_expr_test:
      - {eval_time: 1m, expr: *firing, exp_samples: *no-leader}

  - name: faults that pass, and states that are none
    interval: 1m
    input_series:
      - {series: tinyfib_planner_leader, values: 1x20}
      - {series: 'tinyfib_node_current{node="h1"}', values: 1 0 1x18}
      - {series: tinyfib_rollout_pending_seconds, values: 0 60 120 0x17}
      - {series: 'tinyfib_table_rules{node="s1"}', values: 90x20}
      - {series: 'tinyfib_table_size{node="s1"}', values: 100x20}
      - {series: 'tinyfib_table_rules{node="unlimited"}', values: 5000x20}
      - {series: tinyfib_flows_refused_total, values: 7 7 0x18}
      - {series: 'tinyfib_kernel_datapath_lost_total{node="h1"}', values: 0 40x19}
      - {series: 'tinyfib_links{state="asleep"}', values: 3x20}
      - {series: 'tinyfib_links{state="down"}', values: 0 1 0x18}
      - {series: tinyfib_miscabled_ports, values: 0x20}
    promql_expr_test:
      - {eval_time: 20m, expr: 'count_over_time(ALERTS{alertstate="firing"}[21m])', exp_samples: []}

  - name: faults that last
    interval: 1m
    input_series:
      - {series: tinyfib_planner_leader, values: 1x20}
      - {series: 'tinyfib_node_current{node="h1"}', values: 0x20}
      - {series: tinyfib_rollout_pending_seconds, values: 0+60x20}
      - {series: 'tinyfib_table_rules{node="s1"}', values: 91x20}
      - {series: 'tinyfib_table_size{node="s1"}', values: 100x20}
      - {series: tinyfib_flows_refused_total, values: 0+1x20}
      - {series: 'tinyfib_kernel_datapath_lost_total{node="h2"}', values: 0+5x20}
      - {series: 'tinyfib_links{state="down"}', values: 1x20}
      - {series: 'tinyfib_links{state="silent"}', values: 1x20}
      - {series: 'tinyfib_links{state="damped"}', values: 1x20}
      - {series: tinyfib_miscabled_ports, values: 2x20}
    promql_expr_test:
      - eval_time: 15m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="TinyfibNodeBehind", node="h1"}', value: 1}
          - {labels: '{alertname="TinyfibRolloutStuck"}', value: 1}
          - {labels: '{alertname="TinyfibTableNearlyFull", node="s1"}', value: 1}
          - {labels: '{alertname="TinyfibFlowsRefused"}', value: 1}
          - {labels: '{alertname="TinyfibUpcallsLost", node="h2"}', value: 1}
          - {labels: '{alertname="TinyfibLinkFault", state="down"}', value: 1}
          - {labels: '{alertname="TinyfibLinkFault", state="silent"}', value: 1}
          - {labels: '{alertname="TinyfibLinkFault", state="damped"}', value: 1}
          - {labels: '{alertname="TinyfibMiscabled"}', value: 1}
