name: MeanCVaR
c: 10.0
alpha: 0.2
benchmark: null # the name of a column of the file to track
