name: device
batches: [1, 8, 64, 512, 4096]
seconds: 1 # a route skips a batch that would take longer
