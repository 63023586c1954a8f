# Prometheus alerts for one tinyfib fabric. docs/metrics.md says what to scrape.
groups:
  - name: tinyfib
    rules:
      # A planner that does not answer has no series at all, so a sum of them would not fire.
      - alert: TinyfibNoLeader
        expr: absent(tinyfib_planner_leader == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No planner leads, or none answers"
          description: "Nothing can change, and no flow can start. Read `journalctl -u tinyfib-planner`."
      - alert: TinyfibNodeBehind
        expr: tinyfib_node_current == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} lacks its current rules"
          description: "Its agent is away or failing. `tinyfib status` says which."
      - alert: TinyfibRolloutStuck
        expr: tinyfib_rollout_pending_seconds > 300
        labels: {severity: warning}
        annotations:
          summary: "A change has been under way for over five minutes"
          description: "`tinyfib status` shows the nodes that it waits for."
      - alert: TinyfibTableNearlyFull
        expr: tinyfib_table_rules / tinyfib_table_size > 0.9
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "The table of {{ $labels.node }} is nearly full"
          description: "Under the scheme wildcard that is normal. Else see `tinyfib compare`."
      - alert: TinyfibFlowsRefused
        expr: rate(tinyfib_flows_refused_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Flows get no path"
          description: "`tinyfib status` shows the last refusal."
      - alert: TinyfibUpcallsLost
        expr: rate(tinyfib_kernel_datapath_lost_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "ovs-vswitchd on {{ $labels.node }} does not keep up"
          description: "Read its log, and give it more CPU."
      - alert: TinyfibLinkFault
        expr: tinyfib_links{state=~"down|silent|damped"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Cables are {{ $labels.state }}"
          description: "`tinyfib status` names their ports."
      - alert: TinyfibMiscabled
        expr: tinyfib_miscabled_ports > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Ports have another neighbour than the fabric names"
          description: "`tinyfib status` names them."
