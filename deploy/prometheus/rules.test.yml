# promtool test rules rules.test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: records
    interval: 1m
    input_series:
      - {series: 'kvm_mrc_memory_bytes{instance="h",uuid="a"}', values: 1000x10}
      - {series: 'kvm_mrc_memory_bytes{instance="h",uuid="b"}', values: 2000x10}
      - {series: 'kvm_mrc_memory_bytes{instance="h",uuid="warming"}', values: 4000x10}
      - {series: 'kvm_mrc_working_set_high_bytes{instance="h",uuid="a",horizon="short"}', values: 10x10}
      - {series: 'kvm_mrc_working_set_high_bytes{instance="h",uuid="a",horizon="long"}', values: 300x10}
      - {series: 'kvm_mrc_working_set_high_bytes{instance="h",uuid="b",horizon="long"}', values: 1500x10}
      - {series: 'kvm_mrc_state{instance="h",uuid="a",state="idle"}', values: 1x10}
      - {series: 'kvm_mrc_state{instance="h",uuid="b",state="idle"}', values: 0x10}
      - {series: 'kvm_mrc_traps_total{instance="h",uuid="a"}', values: 0+600x10}
      - {series: 'kvm_mrc_traps_total{instance="h",uuid="b"}', values: 0+1200x10}
    promql_expr_test:
      - expr: '{__name__=~"instance.*"}'
        eval_time: 10m
        exp_samples:
          - {labels: 'instance:kvm_mrc_spare_bytes:sum{instance="h"}', value: 1200}
          - {labels: 'instance_state:kvm_mrc_state:sum{instance="h",state="idle"}', value: 1}
          - {labels: 'instance:kvm_mrc_traps:rate5m{instance="h"}', value: 30}

  - name: hosts that share an instance stay apart
    interval: 1m
    input_series:
      - {series: 'kvm_mrc_reclaimable_bytes{instance="i",host="a",domain="x",uuid="1"}', values: 10x5}
      - {series: 'kvm_mrc_reclaimable_bytes{instance="i",host="a",domain="y",uuid="2"}', values: 20x5}
      - {series: 'kvm_mrc_reclaimable_bytes{instance="i",host="b",domain="x",uuid="3"}', values: 40x5}
      - {series: 'kvm_mrc_lacking_bytes{instance="i",host="b",domain="z",uuid="4"}', values: 5x5}
    promql_expr_test:
      - expr: '{__name__=~"instance.*"}'
        eval_time: 5m
        exp_samples:
          - {labels: 'instance:kvm_mrc_reclaimable_bytes:sum{instance="i",host="a"}', value: 30}
          - {labels: 'instance:kvm_mrc_reclaimable_bytes:sum{instance="i",host="b"}', value: 40}
          - {labels: 'instance:kvm_mrc_lacking_bytes:sum{instance="i",host="b"}', value: 5}

  - name: normal states and short troubles raise nothing
    interval: 1m
    input_series:
      - {series: 'up{job="kvm-mrc",instance="rebooted"}', values: 1x5 0x10 1x110}
      - {series: 'up{job="node",instance="h"}', values: 0x120}
      - {series: 'kvm_mrc_libvirt_up{instance="proxmox"}', values: 0x120}
      - {series: 'kvm_mrc_libvirt_up{instance="upgraded"}', values: 1x5 0x3 1x115}
      - {series: 'kvm_mrc_state{instance="h",uuid="a",state="refused"}', values: 1x120}
      - {series: 'kvm_mrc_state{instance="h",uuid="a",state="error"}', values: 0x120}
      - {series: 'kvm_mrc_state{instance="h",uuid="b",state="error"}', values: 1x2 0x120}
      - {series: 'kvm_mrc_lost_events_total{instance="h",uuid="b"}', values: 0x5 9000x120}
      - {series: 'kvm_mrc_memory_bytes{uuid="huge"}', values: 1000x120}
      - {series: 'kvm_mrc_upper_bound{uuid="huge"}', values: 1x120}
      - {series: 'kvm_mrc_working_set_low_bytes{uuid="huge",horizon="long"}', values: 990x120}
      - {series: 'kvm_mrc_memory_bytes{uuid="busy"}', values: 1000x120}
      - {series: 'kvm_mrc_working_set_low_bytes{uuid="busy",horizon="short"}', values: 990x120}
      - {series: 'kvm_mrc_working_set_low_bytes{uuid="busy",horizon="long"}', values: 850x120}
      - {series: 'kvm_mrc_lacking_bytes{uuid="busy"}', values: 0x5 250x20 0x100}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[2h])', eval_time: 2h, exp_samples: []}

  - name: lasting faults are raised
    interval: 1m
    input_series:
      - {series: 'up{job="kvm-mrc",instance="down"}', values: 1 0x70}
      - {series: 'kvm_mrc_libvirt_up{instance="h"}', values: 1 0x70}
      - {series: 'kvm_mrc_state{instance="h",uuid="a",state="error"}', values: 1x70}
      - {series: 'kvm_mrc_state{instance="h",uuid="b",state="error"}', values: 1x70}
      - {series: 'kvm_mrc_lost_events_total{instance="h",uuid="c"}', values: 0+5x70}
      - {series: 'kvm_mrc_memory_bytes{domain="db"}', values: 1000x70}
      - {series: 'kvm_mrc_upper_bound{domain="db"}', values: 0x70}
      - {series: 'kvm_mrc_working_set_low_bytes{domain="db",horizon="long"}', values: 950x70}
      - {series: 'kvm_mrc_lacking_bytes{domain="db"}', values: 250x70}
    alert_rule_test:
      - alertname: KvmMrcAgentDown
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, job: kvm-mrc, instance: down}
            exp_annotations:
              summary: "down cannot be scraped. Run 'kvm-mrc doctor' there."
      - alertname: KvmMrcLibvirtLost
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, instance: h}
            exp_annotations:
              summary: The agent on h has lost libvirt. Check libvirtd there.
      - alertname: KvmMrcTrackingFails
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, instance: h}
            exp_annotations:
              summary: "h cannot track 2 of its VMs. 'kvm-mrc status' says why."
      - alertname: KvmMrcLosingEvents
        eval_time: 32m
        exp_alerts:
          - exp_labels: {severity: warning, instance: h}
            exp_annotations:
              summary: h keeps losing events. Give the agent more CPU time or lower its trap_budget.
      - alertname: KvmMrcVmFillsItsMemory
        eval_time: 62m
        exp_alerts:
          - exp_labels: {severity: info, domain: db}
            exp_annotations:
              summary: db keeps over 90% of its memory in use. It may gain from more.
      - alertname: KvmMrcVmStarved
        eval_time: 62m
        exp_alerts:
          - exp_labels: {severity: info, domain: db}
            exp_annotations:
              summary: "db lacks memory, now or at its peak. See 'kvm-mrc advise'."
