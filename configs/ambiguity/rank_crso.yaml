name: RankCRSO
radius: 0.01
rank_radius: 0.1
order: 2
norm: 2
rank_order: inf
rank_norm: inf
support: null
learn: [radius, rank_radius]
