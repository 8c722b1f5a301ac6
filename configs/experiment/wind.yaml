name: wind
path: ??? # a CSV file with a column for each farm, and a row of outputs for each hour
lengths: [week, month, year] # of the training histories under limits
steps: 200 # of training, without limits
limited_steps: 100 # under limits, at most. A history gets one for each of its days.
repeats: 3
stride: 7 # under limits, every this-many-th hour is tested
develop: false # true uses only the file's first half, for fixing the design
