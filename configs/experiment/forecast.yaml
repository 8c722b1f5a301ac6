name: forecast
stocks: ??? # files of weekly returns with the same dates, as in Costa and Iyengar's E2E-DRO
factors: ???
epochs: 20 # at most
rates: [0.005, 0.02] # Adam's, to choose from
