# `without (instance, pod)` keeps an alert going while the Lease passes from one replica to another.
groups:
  - name: cics
    rules:
      - alert: CicsHasNoLeader
        expr: absent(cics_leader == 1)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: No cics operator is leading
          description: Nothing is being shaped, and the release CronJob will lift the limits. Look at the operator's pods.
      - alert: CicsReleaseNotRunning
        expr: >-
          time() - max by (cluster, namespace, cronjob) (
            {__name__=~"kube_cronjob_(created|status_last_successful_time)", cronjob=~".*cics.*-release"}
          ) > 1800
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The CronJob that lifts expired limits is not succeeding
          description: "{{ $labels.cronjob }} has not succeeded for 30 minutes. If the operator stops too, its limits will stay."
      - alert: CicsDecisionsStalled
        expr: time() - max without (instance, pod) (cics_last_pass_timestamp_seconds) > 600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: cics has stopped deciding
          description: No decision has been made for {{ $labels.shaping }} in 10 minutes. Look at the leader's log.
      - alert: CicsPassesFailing
        expr: sum without (instance, pod) (rate(cics_failed_passes_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The cics operator keeps failing
          description: Passes have been ending in errors for 15 minutes. Look at the leader's log.
      - alert: CicsNotReady
        expr: max without (instance, pod) (cics_ready) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: A ClusterShaping is not doing what it asks
          description: "`kubectl describe clustershaping {{ $labels.shaping }}` gives the reason."
      - alert: CicsLimitsNotInForce
        expr: min without (instance, pod) (cics_limits_pending) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Kubernetes is not taking up the limits that cics wants
          description: Older limits of {{ $labels.shaping }} may be holding work. See its Applied condition.
      - alert: CicsWorkIsLate
        expr: >-
          max without (instance, pod) (cics_oldest_wait_seconds > cics_max_delay_seconds)
          and max without (instance, pod, phase) (cics_phase{phase="Shaping"}) == 1
          unless max without (instance, pod) (cics_late_for_power_limit_units) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Batch work has waited longer than slo.maxDelay
          description: "`cics status {{ $labels.shaping }}` shows who waits, and why."
      - alert: CicsCronRunsLost
        expr: sum without (instance, pod) (increase(cics_lost_runs_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: CronJob runs were lost while an earlier run was held
          description: "`cics check {{ $labels.shaping }}` names the CronJobs."
      - alert: CicsPausedBySlo
        expr: max without (instance, pod) (cics_paused{reason="SloBreached"}) == 1
        labels: {severity: info}
        annotations:
          summary: cics has paused itself
          description: "{{ $labels.shaping }} was in breach two days running, and limits nothing until slo.pauseFor has passed."
      - alert: CicsDegraded
        expr: max without (instance, pod) (cics_degraded) == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: A data source of cics has a problem
          description: See the Degraded condition of {{ $labels.shaping }}.
      - alert: CicsCarbonDataOld
        expr: max without (instance, pod) (cics_carbon_age_seconds) > 6 * 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The carbon forecast is more than 6 hours old
          description: "{{ $labels.shaping }} will stop shaping at carbon.maxAge."
      - alert: CicsCampusOverContract
        expr: max without (instance, pod) (cics_campus_shortfall_watts) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A campus cannot be planned within its power contract
          description: The planned peaks of {{ $labels.campus }} exceed it by {{ $value | humanize }}W.
      - alert: CicsCampusRolloutHalted
        expr: max without (instance, pod) (cics_campus_rollout_halted) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A failed check has stopped a campus's rollout
          description: "`kubectl describe campus {{ $labels.campus }}` names the member."
      - alert: CicsOverPowerCap
        expr: max without (instance, pod) (cics_over_power_cap) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A cluster draws more than its power.capWatts
          description: What runs under {{ $labels.shaping }} cannot be paused, or is due. See its OverPowerCap condition.
      - alert: CicsPowerLimitAtRisk
        expr: >-
          max without (instance, pod) (cics_power_limit_expected_watts - cics_power_limit_watts) > 1
          or max without (instance, pod) (cics_power_limit_ready) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A PowerLimit is not expected to be met
          description: "`kubectl describe powerlimit {{ $labels.power_limit }}` gives the reason, and the watts that can be."
      - alert: CicsPowerLimitExceeded
        expr: max without (instance, pod) (cics_power_limit_drawn_watts - cics_power_limit_watts) > 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: More power is drawn than a PowerLimit allows
          description: "{{ $labels.power_limit }} is exceeded by {{ $value | humanize }}W."
