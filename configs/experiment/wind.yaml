name: wind
path: ??? # a CSV file with a column for each farm, and a row of outputs for each hour
lengths: [week, month, year] # of the training histories under limits
steps: 200 # of training, at most. A history gets one for each eight hours.
repeats: 3
stride: 5 # under limits, every this-many-th hour is tested
develop: false # true uses only the file's first half, for fixing the design
