problem:
  name: mixture
  data: visits.csv
  parameters: {t: [0, 60]}
  likelihood: (left < t <= right)
