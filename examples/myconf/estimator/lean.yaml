_summary_: the paper's estimator on few differences
defaults: [paper]
m: {scale: 50, power: 1, cap: 400}
