# Randomized block-coordinate optimistic gradient (og by blocks)
_target_: rayrbc.methods.RCOG
step: null
adaptive: true
anderson: true
optimism: null
