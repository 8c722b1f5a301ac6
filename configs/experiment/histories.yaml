name: histories
files: [] # as in [{path: prices.csv, window: 104, hold: 13, name: Dow}]
cost: 0.001 # for each unit traded
