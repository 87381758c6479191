# The place to start: it plans and reports, limits nothing, and needs no account.
apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata: {name: batch}
spec:
  mode: Observe
  flexible:
    namespaceSelector: {matchLabels: {cics.dev/flexible: "true"}}
  timeZone: Europe/Berlin
  carbon:
    # g/kWh from midnight: made-up figures in the shape of a grid with much solar power.
    typicalDay: [420, 415, 410, 410, 415, 430, 440, 400, 330, 260, 210, 180,
                 170, 175, 200, 260, 350, 450, 500, 510, 490, 465, 445, 430]
