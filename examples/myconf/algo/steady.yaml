_summary_: dFW with a fixed step
defaults: [dfw]
step: 0.1
