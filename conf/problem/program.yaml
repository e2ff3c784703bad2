# A linear or quadratic program from an MPS, QPS or LP file
_target_: rayrbc.problems.program
file: ???
relax: false  # whether integer variables may take real values
maximize: null  # true or false overrides the sense that the file states
blocks: null
