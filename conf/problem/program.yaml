# A linear or quadratic program from an MPS, QPS or LP file
_target_: rayrbc.problems.program
file: ???
relax: false
maximize: null
blocks: null
