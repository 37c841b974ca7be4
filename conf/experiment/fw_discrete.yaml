_summary_: FCFW on three atoms with n = 1500; figure 1 of Yu, Henderson and Pasupathy (2024)
problem: {name: deconv, truth: three_atoms, n: 1500}
algo: fcfw
stop: {gap: 1.0e-9}
