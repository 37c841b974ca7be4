# An insurer pays the part of a claim above 20. How bad could the mean payment be, if the true
# claims differ from these 40 by a root mean square of 2?
problem:
  name: worst_case
  data: claims.csv
  loss: max(claim - 20, 0)
  radius: 2
  order: 2
