name: copulas
correlations: [0.5, 0.99, 0.9999]
points: 4096
