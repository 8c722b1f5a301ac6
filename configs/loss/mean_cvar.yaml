name: MeanCVaR
c: 10.0
alpha: 0.2
