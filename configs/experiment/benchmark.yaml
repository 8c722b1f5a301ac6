name: benchmark
singles: 4 # problems timed one at a time
repeats: 2
time_limit: 45 # seconds for each peer
sizes: false # also time the large problems, the scaling and the finite rank orders
