# Weighs marginal carbon against a time-of-use tariff and a demand charge.
#   kubectl -n cics-system create secret generic watttime --from-literal=username=... --from-literal=password=...
apiVersion: cics.dev/v1alpha1
kind: ClusterShaping
metadata: {name: batch}
spec:
  flexible:
    namespaceSelector: {matchLabels: {cics.dev/flexible: "true"}}
  carbon:
    wattTime: {region: CAISO_NORTH, loginSecret: {name: watttime}}
  timeZone: America/Los_Angeles
  costs: {carbonPerTonne: 190, peakPerKilowattMonth: 15, currency: USD}
  power: {pue: 1.3}
  price:
    perKilowattHour: 0.14
    windows:
      - {start: "16:00", end: "21:00", perKilowattHour: 0.31, days: [Mon, Tue, Wed, Thu, Fri]}
