name: Divergence
radius: 0.1
kind: kl # or chi2, hellinger, tv
learn: [radius]
