# A drug taken by mouth twice a day. The table is simulated by simulate.py.
problem:
  name: mixture
  data: study.csv
  parameters: {cl: [0.5, 15], v: [0.2, 1.5]}
  define: {ka: 1.2, volume: v*WT}
  states:
    gut: -ka*gut
    body: ka*gut - cl/volume*body
  doses: {gut: {amount: AMT}}
  model: DV ~ lognormal(log(body/volume), 0.1)
