name: device
batches: [1, 8, 64, 512, 4096]
seconds: 2 # a route skips a batch that would take longer
